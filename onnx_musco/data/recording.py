"""The folder that `record` makes for a model: an .npz file for each call, and a manifest."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from onnx_musco.data.model_notes import blaming
from onnx_musco.errors import InputError, first_few
from onnx_musco.files import read_text, write_text

FORMAT_VERSION = 1
_MANIFEST = "recording.json"


@dataclass(frozen=True)
class Recording:
    """`model` is a path, from the folder. `problem` says why calls or the model are missing."""

    model: str
    samples: int
    calls: int
    seconds: float
    time_share: float
    problem: str | None

    def write(self, folder: Path) -> None:
        fields = {"format_version": FORMAT_VERSION, **asdict(self)}
        write_text(folder / _MANIFEST, json.dumps(fields, indent=2))


def samples_among(files: Sequence[Path]) -> list[Path]:
    """The recorded calls, if these are the files of a recording."""
    manifests = [file for file in files if file.name == _MANIFEST]
    for manifest in manifests:
        with blaming(manifest, "is damaged", "record again"):
            is_newer = json.loads(read_text(manifest))["format_version"] > FORMAT_VERSION
        if is_newer:
            raise InputError(f"a newer onnx-musco wrote {manifest}; upgrade onnx-musco")
    if len(manifests) > 1:
        folders = first_few([str(manifest.parent) for manifest in manifests], 5)
        raise InputError(f"there are several recordings ({folders}); give the model's own folder")
    return [f for f in files if f.suffix == ".npz" and f.with_name(_MANIFEST) in manifests]
