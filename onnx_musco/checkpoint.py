"""The results of finished work, kept so that a broken run can go on.

To resume, a run starts again, and takes each piece that it finds here instead of computing it.
"""

import hashlib
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.errors import InputError, is_damage
from onnx_musco.files import atomic_write, read_text, require_writable, write_text

FORMAT_VERSION = 3
_MANIFEST = "checkpoint.json"
_PIECES = "piece-*.npz"
_LEFTOVERS = ".*.partial"


@dataclass(frozen=True)
class Saved:
    facts: Any = None
    arrays: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Without a folder, it stores nothing. `first` is that of the folder's first goal."""

    folder: Path | None = None
    version: int = FORMAT_VERSION
    identity: Mapping[str, Any] | None = None
    first: "Checkpoint | None" = None
    prefix: str = ""
    _facts: dict[str, Any] = field(default_factory=dict)

    @property
    def lasting(self) -> "Checkpoint":
        """Where the pieces are that runs with other goals share."""
        return self.first or replace(self, prefix="")

    @staticmethod
    def open(
        folder: Path, identity: Mapping[str, Any], resume: bool, goal: Collection[str] = ()
    ) -> "Checkpoint":
        """`identity` is all that the result depends on, and `goal` names some of its keys.

        A run that differs from the folder's first in those alone gets a folder inside it.
        """
        manifest, identity = folder / _MANIFEST, json.loads(json.dumps(identity, default=str))
        if manifest.exists():
            version, changed = _compare_runs(manifest, identity)
            if others := [key for key in changed if key not in goal]:
                raise InputError(
                    f"the checkpoint in {folder} is of a run with another {', '.join(others)}; "
                    "repeat that run's command, or use another --workdir"
                )
            first = Checkpoint(folder, version=version)
            if changed:
                own = Checkpoint.open(_goal_folder(folder, identity), identity, resume)
                return replace(own, first=first) if version > 1 else own
            if not resume:
                raise InputError(
                    f"{folder} holds a checkpoint; add --resume, or use another --workdir"
                )
            for leftover in folder.glob(_LEFTOVERS):
                leftover.unlink()
            return first
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make {folder}: {error.strerror}; use another --workdir"
            ) from error
        require_writable(manifest)
        if any(folder.glob(_PIECES)):
            raise InputError(
                f"{folder} holds a checkpoint without {_MANIFEST}; use another --workdir"
            )
        return Checkpoint(folder, identity=identity)

    def within(self, name: object) -> "Checkpoint":
        return replace(self, prefix=f"{self.prefix}{name}/")

    def names(self) -> list[str]:
        """The names of all the pieces in the folder."""
        paths = self.folder.glob(_PIECES) if self.folder else ()
        return sorted(_read(path, with_arrays=False)[0] for path in paths)

    def recall(self, name: str, compute: Callable[[], Saved]) -> Saved:
        """The piece of that name, which is computed and saved if it is not there."""
        piece = self.load(name)
        if piece is None:
            self.save(name, piece := compute())
        return piece

    def fact(self, name: str, compute: Callable[[], Any]) -> Any:
        """A JSON value that is computed only once, even without a folder."""
        if (key := self.prefix + name) not in self._facts:
            self._facts[key] = self.recall(name, lambda: Saved(compute())).facts
        return self._facts[key]

    def load(self, name: str) -> Saved | None:
        path = self._path(name)
        return _read(path)[1] if path and path.exists() else None

    def save(self, name: str, piece: Saved) -> None:
        if path := self._path(name):
            header = {"name": self.prefix + name, "facts": piece.facts, "arrays": [*piece.arrays]}
            # Not before, so that a call that is refused does not claim the folder.
            if not (manifest := path.with_name(_MANIFEST)).exists():
                stored = {"format_version": FORMAT_VERSION, "run": self.identity}
                write_text(manifest, json.dumps(stored, indent=1))
            encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
            with atomic_write(path) as file:
                np.savez(file, *piece.arrays.values(), header=encoded)

    def _path(self, name: str) -> Path | None:
        digest = hashlib.sha256((self.prefix + name).encode()).hexdigest()[:20]
        return self.folder and self.folder / f"piece-{digest}.npz"


def _goal_folder(folder: Path, identity: Mapping[str, Any]) -> Path:
    """It is found by its manifest, since a later release has more options to name it by."""
    for manifest in sorted(folder.glob(f"goal-*/{_MANIFEST}")):
        if not _compare_runs(manifest, identity)[1]:
            return manifest.parent
    return folder / f"goal-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:12]}"


def _read(path: Path, with_arrays: bool = True) -> tuple[str, Saved]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            keys = header["arrays"] if with_arrays else []
            arrays = {key: stored[f"arr_{index}"] for index, key in enumerate(keys)}
            return header["name"], Saved(header["facts"], arrays)
    except Exception as error:
        if not is_damage(error):
            raise
        raise InputError(f"{path} is damaged; delete it, and that part is done again") from error


def stored_files(workdir: Path) -> tuple[list[Path], list[Path]]:
    """The manifests, which are never replaced, and the files that a run may replace or remove."""
    folders, patterns = [workdir, *workdir.glob("goal-*")], (_PIECES, _LEFTOVERS)
    pieces = [file for folder in folders for each in patterns for file in folder.glob(each)]
    return [folder / _MANIFEST for folder in folders], pieces


def stored_version(folder: Path) -> int | None:
    """None if the folder holds no checkpoint."""
    manifest = folder / _MANIFEST
    return _compare_runs(manifest, {})[0] if manifest.exists() else None


def _compare_runs(manifest: Path, identity: Mapping[str, Any]) -> tuple[int, list[str]]:
    """The stored run's format version, and the keys in which it differs.

    A key that it lacks is taken for an option of a later release.
    """
    damaged = InputError(f"{manifest} is damaged; use another --workdir")
    try:
        stored = json.loads(read_text(manifest))
        version, run = stored["format_version"], dict(stored["run"])
        if version > FORMAT_VERSION:
            raise InputError(f"a newer onnx-musco wrote {manifest}; upgrade onnx-musco")
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged from error
    if version not in range(1, FORMAT_VERSION + 1) or not run.keys() >= {"model", "data"}:
        raise damaged
    return int(version), [key for key, value in run.items() if identity.get(key) != value]
