"""Write a model, check it, and only then put it in its place."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import onnx

from onnx_musco.arrays import Feed, as_array
from onnx_musco.checkpoint import stored_files
from onnx_musco.commands.invocation import Arguments
from onnx_musco.data.sources import each_set
from onnx_musco.errors import InputError, MuscoError, first_line
from onnx_musco.files import require_writable, same_file, scratch_folder, watching
from onnx_musco.graph.network import Network, external_data_path
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import TrainingOptions
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session

_INVALID = (onnx.checker.ValidationError, onnx.shape_inference.InferenceError)


@contextmanager
def protecting_inputs(given: Arguments, options: TrainingOptions, *named: object) -> Iterator[None]:
    """Refuses a run that would write over one of its inputs. Open all inputs within this block.

    An input is any file that the block opens, and any path among the arguments, or `named`.
    """
    models = (given.output, external_data_path(given.output)) if given.output else ()
    outputs = [*models, *given.reports]
    workdir = options.workdir
    manifests, pieces = ([], []) if workdir is None else stored_files(Path(workdir))
    scored = *each_set(given.val_data), *options.label_paths()
    arguments = given.model, given.data, *scored, options.tokenizer, *named, *manifests, *pieces
    taken = [Path(each) for each in arguments if isinstance(each, str | os.PathLike)]
    for path in outputs:
        require_writable(path)
        if clash := next((other for other in taken if same_file(path, other)), None):
            raise _overwriting(path, clash)
        taken.append(path)
    with watching([*outputs, *pieces]) as opened:
        try:
            yield
        finally:
            # Also after a failure, which may come from taking an earlier output for an input.
            if opened:
                raise _overwriting(*opened.popitem())


def _overwriting(output: Path, needed: Path | str) -> InputError:
    return InputError(
        f"writing {output} would overwrite {needed}, which this run needs; choose another path"
    )


@contextmanager
def staged(
    network: Network, original: LoadedModel, feed: Feed, output: Path | None
) -> Iterator[list[Path]]:
    """Yields the checked files, the model last. They move to `output` if all goes well."""
    with scratch_folder(output.parent if output else Path(tempfile.gettempdir())) as folder:
        path = Path(folder, output.name if output else "model.onnx")
        files = network.write(path, external=len(original.source.files) > 1)
        _check(path, original, feed)
        yield files
        for file in files if output else ():
            file.replace(folder.with_name(file.name))


def _check(path: Path, original: LoadedModel, feed: Feed) -> None:
    try:
        onnx.checker.check_model(path)
    except _INVALID as error:
        if _passes_checker(original):
            raise MuscoError(
                f"the result is not valid ONNX, so it was not written: {first_line(error)}"
            ) from error
    wanted, got = original.session.run(feed), Session(path, Device()).run(feed)
    for name, value in wanted.items():
        before, after = as_array(value), as_array(got[name])
        if before.dtype.kind == "f" and np.isfinite(before).all() and not np.isfinite(after).all():
            raise MuscoError(f"output {name!r} of the result is not finite, so it was not written")


def _passes_checker(original: LoadedModel) -> bool:
    """Many exported models run well and fail it, for faults that a drop-in file must keep."""
    given = original.as_given
    try:
        onnx.checker.check_model(given if isinstance(given, Path) else given.to_proto())
    except _INVALID:
        return False
    return True
