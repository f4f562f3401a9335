"""Samples from arrays: match them to the model's inputs, and check every value once."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_musco.arrays import Array, Feed, Shape
from onnx_musco.data.dataset import NO_LABEL, Dataset, Samples, Shapes, locate
from onnx_musco.data.spec import InputSpec, require_sample_size, spell
from onnx_musco.data.stored import StoredArray
from onnx_musco.errors import InputError

Table = Mapping[str, Array | StoredArray]
"""Arrays by input name, with the same number of samples in each, and perhaps labels."""

LABEL_KEYS = ("labels", "label")
_CHECKED_AT_ONCE = 2**22
# More values than this are many samples, too many to run at once.
_LARGEST_FEED = 2**23


@dataclass(frozen=True, eq=False)
class _Column:
    """One input's samples. Each takes `rows` rows of the array, or all of it if `rows` is 0."""

    array: Array | StoredArray
    spec: InputSpec
    shape: Shape
    rows: int

    def __len__(self) -> int:
        return -(-self.array.shape[0] // self.rows) if self.rows else 1

    def read(self, index: int) -> Array:
        wanted = np.arange(index * self.rows, (index + 1) * self.rows)
        part = self.array[wanted % self.array.shape[0]] if self.rows else self.array[...]
        return np.asarray(part, self.spec.dtype, order="C").reshape(self.shape)


class _TableSamples(Samples):
    def __init__(self, tables: Sequence[Sequence[_Column]]) -> None:
        self._tables = tables
        self._starts = np.cumsum([0, *(max(map(len, table)) for table in tables)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        table, row = locate(self._starts, index)
        return {column.spec.name: column.read(row) for column in self._tables[table]}

    def shapes(self, index: int) -> Shapes:
        return tuple(column.shape for column in self._tables[locate(self._starts, index)[0]])


def table_dataset(
    tables: Iterable[tuple[str, Table]],
    specs: Sequence[InputSpec],
    origin: str,
    whole: bool = False,
) -> Dataset:
    """Each table comes with its name for messages. A `whole` table is meant as one feed."""
    matched, labels = [], []
    for place, table in tables:
        arrays = _by_input(table, specs, place)
        as_feed = whole and all(s.takes(a.shape) for s, a in zip(specs, arrays))
        values = sum(math.prod(array.shape) for array in arrays)
        as_feed = as_feed and values <= _LARGEST_FEED and not table.keys() & set(LABEL_KEYS)
        columns = [_column(array, spec, as_feed, place) for spec, array in zip(specs, arrays)]
        counts = {len(c) for c in columns if c.spec.dynamic_batch or len(c) > 1}
        if len(counts) > 1:
            found = ", ".join(f"{len(column)} for {column.spec.name!r}" for column in columns)
            raise InputError(
                f"{place} needs the same number of samples for each input, but has {found}"
            )
        matched.append(columns)
        labels.append(_labels(table, max(columns, key=len), place))
    if not matched:
        raise InputError(f"{origin} has no samples; give at least one")
    source = _TableSamples(matched)
    known = [each for each in labels if each is not None]
    all_labels = np.concatenate(known) if len(known) == len(labels) else None
    return Dataset.of(source, f"{len(source)} samples in {origin}", all_labels)


def _by_input(table: Table, specs: Sequence[InputSpec], place: str) -> list[Array | StoredArray]:
    names = [spec.name for spec in specs]
    keys = [key for key in table if key in names or key not in LABEL_KEYS]
    if len(names) == 1 and keys in ([""], ["arr_0"]):
        return [table[keys[0]]]
    if not set(names) <= set(keys):
        found = "one unnamed array" if keys == [""] else f"the keys {keys}"
        raise InputError(
            f"{place} has {found}, but the model's inputs are {names}; use those as keys"
        )
    return [table[name] for name in names]


def _column(array: Array | StoredArray, spec: InputSpec, as_feed: bool, place: str) -> _Column:
    found = array.shape
    if not math.prod(found):
        raise InputError(f"{place} has an empty array for {spec}; give at least one sample")
    batch = (spec.shape[0] if spec.shape else None) or 1
    readings = (
        (found if as_feed or not found else None, 0),
        ((batch, *found[1:]), batch),
        (found[1:], 1),
        ((1, *found), 0),
        ((batch, 1, *found[1:]) if len(found) == 3 else None, batch),
        ((batch, *found[1:], 1) if len(found) == 3 else None, batch),
    )
    column = next(
        (
            _Column(array, spec, shape, rows)
            for shape, rows in readings
            if shape is not None and spec.takes(shape)
        ),
        None,
    )
    if column is None:
        raise InputError(
            f"{place} has shape {spell(found)}, but the model takes {spec}; "
            "save samples of that shape along the first axis"
        )
    require_sample_size(column.shape, spec.dtype, place)
    step = max(_CHECKED_AT_ONCE // math.prod(found[1:]), 1)
    for start in range(0, found[0] if found else 1, step):
        spec.cast(array[start : start + step] if found else array[...], place)
    return column


def _labels(table: Table, column: _Column, place: str) -> Array | None:
    """(samples, rows a sample)."""
    key = next((key for key in LABEL_KEYS if key in table and key != column.spec.name), None)
    if key is None:
        return None
    labels = table[key][...].ravel()
    width = column.shape[0] if column.spec.shape and len(column.shape) > 1 else 1
    expected = column.array.shape[0] if column.rows == width else len(column) * width
    integral = labels.dtype.kind in "iuf" and np.all((labels >= 0) & (labels == np.round(labels)))
    if labels.size != expected or not integral:
        raise InputError(
            f"{place} has {key!r} of shape {spell(table[key].shape)} and type {labels.dtype}; "
            f"give {expected} class indices from 0"
        )
    padded = np.pad(labels.astype(np.int64), (0, -labels.size % width), constant_values=NO_LABEL)
    return padded.reshape(-1, width)
