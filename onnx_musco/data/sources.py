"""Open whatever the user gave as data."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onnx_musco.data.dataset import Dataset
from onnx_musco.data.images import SUFFIXES, image_dataset, visible_files
from onnx_musco.data.pixels import Preprocessing, Recipe
from onnx_musco.data.spec import InputSpec
from onnx_musco.data.stored import open_arrays, spill
from onnx_musco.data.tables import Table, table_dataset
from onnx_musco.errors import InputError
from onnx_musco.events import warn

DataLike = Any
"""A path, an array, a dict of arrays, an iterable of feeds, or a `CalibrationDataReader`."""

MAX_FEEDS = 20_000
_TEST_INPUT = re.compile(r"input_(\d+)\.pb")


def open_dataset(
    data: DataLike, specs: Sequence[InputSpec], preprocessing: Preprocessing, scratch: Path
) -> Dataset:
    if isinstance(data, str | os.PathLike):
        try:
            dataset = _open_path(Path(data), specs, preprocessing, scratch)
        except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
            raise InputError(
                f"cannot read {error.filename}: {error.strerror}; check the path"
            ) from error
    elif isinstance(data, np.ndarray | Mapping):
        dataset = table_dataset([("the data", _as_table(data))], specs, "memory")
    else:
        dataset = table_dataset(_spooled(data, scratch), specs, "the given feeds", whole=True)
    if not dataset.source.augments and preprocessing != Preprocessing():
        warn("arrays are fed as they are; the options for images do not apply to them")
    return dataset


def _open_path(
    path: Path, specs: Sequence[InputSpec], preprocessing: Preprocessing, scratch: Path
) -> Dataset:
    if not path.is_dir():
        if path.suffix.lower() in SUFFIXES:
            raise InputError(f"{path} is one image; give the folder that holds the images")
        return table_dataset([(str(path), open_arrays(path, scratch))], specs, str(path))
    files = visible_files(path)
    if inputs := [file for file in files if _TEST_INPUT.fullmatch(file.name)]:
        return table_dataset(_test_sets(inputs, specs, scratch), specs, str(path), whole=True)
    if images := [file for file in files if file.suffix.lower() in SUFFIXES]:
        return image_dataset(path, images, Recipe(specs, preprocessing))
    if arrays := [file for file in files if file.suffix.lower() in (".npy", ".npz")]:
        tables = ((str(file), open_arrays(file, scratch)) for file in arrays)
        return table_dataset(tables, specs, str(path), whole=True)
    raise InputError(
        f"{path} has no images, arrays or test_data_set folders; give a folder that does"
    )


def _test_sets(
    files: Sequence[Path], specs: Sequence[InputSpec], scratch: Path
) -> Iterable[tuple[str, Table]]:
    """A tensor that lacks an input's name goes by the number in its file's name."""
    names = [spec.name for spec in specs]
    tables: dict[str, dict[str, Any]] = {}
    for file in files:
        ((name, array),) = open_arrays(file, scratch).items()
        position = int(file.stem.removeprefix("input_"))
        if name not in names and position < len(names):
            name = names[position]
        tables.setdefault(str(file.parent), {})[name] = array
    return tables.items()


def _as_table(item: Any) -> dict[str, Any]:
    entries = item.items() if isinstance(item, Mapping) else [("", item)]
    try:
        table = {name: np.asarray(value) for name, value in entries}
    except ValueError as error:
        raise InputError(
            "the data has rows of different lengths; give one feed for each"
        ) from error
    if any(array.dtype.hasobject for array in table.values()):
        raise InputError(f"the data holds a {type(item).__name__} of objects; give numeric arrays")
    return table


def _spooled(data: DataLike, scratch: Path) -> Iterator[tuple[str, Table]]:
    """Written to disk, since an iterator can be read only once and may not fit in memory."""
    if hasattr(data, "get_next"):
        feeds: Iterable[Any] = iter(data.get_next, None)
    elif isinstance(data, Iterable):
        feeds = data
    else:
        raise InputError(f"data must be a path, arrays or feeds, not {type(data).__name__}")
    for index, feed in enumerate(feeds):
        if index == MAX_FEEDS:
            warn(f"only the first {MAX_FEEDS} feeds are used")
            return
        table = {name: spill(array, scratch) for name, array in _as_table(feed).items()}
        yield f"feed {index}", table
