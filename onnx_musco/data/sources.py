"""Open whatever the user gave as data."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onnx_musco.data import data_yaml, recording
from onnx_musco.data.cells import ClassIndex
from onnx_musco.data.conventions import stated_convention
from onnx_musco.data.dataset import Dataset
from onnx_musco.data.images import SUFFIXES, image_dataset, images_below, without_label_images
from onnx_musco.data.labels.matching import common_folder
from onnx_musco.data.model_notes import ModelNotes
from onnx_musco.data.pixels import ImageTransform, Preprocessing
from onnx_musco.data.reading import absolute, visible_files
from onnx_musco.data.spec import InputSpec
from onnx_musco.data.stored import open_arrays, spill
from onnx_musco.data.tables import LARGEST_FEED, Table, table_dataset
from onnx_musco.data.text import corpus
from onnx_musco.data.text.samples import text_dataset
from onnx_musco.data.truth import LabelNotes
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.files import same_file

DataLike = Any
"""A path, an array, a dict of arrays, an iterable of feeds, or a `CalibrationDataReader`."""

MAX_FEEDS = 20_000
_TEST_INPUT = re.compile(r"input_(\d+)\.pb")


def open_dataset(
    data: DataLike,
    specs: Sequence[InputSpec],
    preprocessing: Preprocessing,
    scratch: Path,
    notes: ModelNotes | None = None,
    split: str = "train",
) -> Dataset:
    """`split` is the part of a data.yaml to take: train or val."""
    notes = notes or ModelNotes()
    if isinstance(data, str | os.PathLike):
        try:
            dataset = _open_path(Path(data), specs, preprocessing, scratch, notes, split)
        except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
            raise InputError(
                f"cannot read {error.filename}: {error.strerror}; check the path"
            ) from error
    elif isinstance(data, np.ndarray | Mapping):
        dataset = table_dataset([("the data", _as_table(data))], specs, notes.batch, "memory")
    else:
        feeds = _spooled(data, scratch)
        dataset = table_dataset(feeds, specs, notes.batch, "the given feeds", LARGEST_FEED)
    if not dataset.source.augments and preprocessing != Preprocessing():
        warn("arrays and texts are fed as they are; the options for images do not apply to them")
    return dataset


def each_set(data: DataLike) -> list[DataLike]:
    """A list with a path in it holds several sets. Any other list holds the feeds of one."""
    if isinstance(data, list | tuple) and any(isinstance(e, str | os.PathLike) for e in data):
        return list(data)
    return [] if data is None else [data]


def same_data(fitted: DataLike, scored: DataLike) -> bool:
    """Of a data.yaml, `fitted` is the train part and `scored` the val part."""
    paths = [Path(data) for data in (fitted, scored) if isinstance(data, str | os.PathLike)]
    if len(paths) < 2:
        return fitted is scored
    if not any(path.suffix.lower() in data_yaml.SUFFIXES for path in paths):
        return same_file(*paths)
    first, second = (
        set(map(absolute, _image_files(path, split)[1]))
        for path, split in zip(paths, ("train", "val"))
    )
    return first == second


def _image_files(path: Path, split: str) -> tuple[Path, list[Path], LabelNotes]:
    """The folder, its images, and what is known of their labels."""
    if path.suffix.lower() in data_yaml.SUFFIXES and not path.is_dir():
        images, described = data_yaml.read_split(path, split)
        return common_folder(images), images, described
    return path, without_label_images(path, images_below(path)), LabelNotes()


def _open_path(
    path: Path,
    specs: Sequence[InputSpec],
    preprocessing: Preprocessing,
    scratch: Path,
    notes: ModelNotes,
    split: str,
) -> Dataset:
    suffix, origin = path.suffix.lower(), str(path)
    if not (path.is_dir() or suffix in data_yaml.SUFFIXES):
        if suffix in SUFFIXES:
            raise InputError(f"{path} is one image; give the folder that holds the images")
        if suffix in corpus.SUFFIXES:
            return text_dataset(path, specs, notes)
        if suffix == ".json":
            raise InputError(
                f"{path} is not read as samples; "
                "give texts as .jsonl, or COCO labels as --val-labels"
            )
        return table_dataset([(origin, open_arrays(path, scratch))], specs, notes.batch, origin)
    files = visible_files(path)
    if recorded := recording.samples_among(files):
        calls = ((str(file), open_arrays(file, scratch)) for file in recorded)
        return table_dataset(calls, specs, notes.batch, origin, math.inf)
    if inputs := [file for file in files if _TEST_INPUT.fullmatch(file.name)]:
        tests = _test_sets(inputs, specs, scratch)
        return table_dataset(tests, specs, notes.batch, origin, LARGEST_FEED)
    folder, images, described = _image_files(path, split)
    if images:
        transform = ImageTransform(specs, preprocessing, stated_convention(notes))
        names = ClassIndex({}) if notes.resumes_v2 else notes.classes
        return image_dataset(folder, images, transform, described, names)
    if arrays := [file for file in files if file.suffix.lower() in (".npy", ".npz")]:
        tables = ((str(file), open_arrays(file, scratch)) for file in arrays)
        return table_dataset(tables, specs, notes.batch, origin, LARGEST_FEED)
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
