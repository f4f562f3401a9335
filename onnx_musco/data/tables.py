"""Samples from arrays: match them to the model's inputs, and check every value once."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from onnx_musco.arrays import Array, Feed, Shape
from onnx_musco.data.dataset import NO_LABEL, Dataset, Grouped, Rows, Samples, Shapes, locate
from onnx_musco.data.spec import InputSpec, require_sample_size, spell
from onnx_musco.data.stored import StoredArray
from onnx_musco.errors import InputError
from onnx_musco.events import warn

Table = Mapping[str, Array | StoredArray]
"""Arrays by input name, with the same number of samples in each, and perhaps labels."""

LABEL_KEYS = ("labels", "label")
_TARGET_KEYS = ("targets", "target")
_CHECKED_AT_ONCE = 2**22
# More values than this are many samples, too many to run at once.
LARGEST_FEED = 2**23


@dataclass(frozen=True, eq=False)
class _Column:
    """One input's samples. Each takes `rows` rows of the array, or all of it if `rows` is 0."""

    array: Array | StoredArray
    spec: InputSpec
    shape: Shape
    rows: int
    infinite: bool = False

    def __len__(self) -> int:
        return -(-self.array.shape[0] // self.rows) if self.rows else 1

    def read(self, index: int) -> Array:
        wanted = np.arange(index * self.rows, (index + 1) * self.rows)
        part = self.array[wanted % self.array.shape[0]] if self.rows else self.array[...]
        return np.asarray(part, self.spec.dtype, order="C").reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Targets:
    """Labels that are not one class a row. What they are depends on the task."""

    array: Array | StoredArray
    place: str


class TableSamples(Samples):
    """`targets` has an entry for each table, or none."""

    def __init__(
        self, tables: Sequence[Sequence[_Column]], targets: Sequence[Targets], batch: int
    ) -> None:
        self._tables, self.targets, self.batch = tables, targets, batch
        self._leaders = [_leader(table) for table in tables]
        self._starts = np.cumsum([0, *map(len, self._leaders)])
        self.holds_infinity = any(column.infinite for table in tables for column in table)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        table, row = locate(self._starts, index)
        return {column.spec.name: column.read(row) for column in self._tables[table]}

    def shapes(self, index: int) -> Shapes:
        return tuple(column.shape for column in self._tables[locate(self._starts, index)[0]])

    def filled(self, index: int) -> int:
        table, row = locate(self._starts, index)
        return min(self._row_count(self._leaders[table]) - row * self.batch, self.batch)

    def row_counts(self, taken_apart: bool) -> list[int]:
        """Those of each table, with its samples as they are or `taken_apart` into rows."""
        if taken_apart:
            return [len(leader) * leader.shape[0] for leader in self._leaders]
        return [self._row_count(leader) for leader in self._leaders]

    def _row_count(self, leader: _Column) -> int:
        return leader.array.shape[0] if leader.rows == self.batch else len(leader) * self.batch


def table_dataset(
    tables: Iterable[tuple[str, Table]],
    specs: Sequence[InputSpec],
    batch: int,
    origin: str,
    largest_feed: float = 0,
) -> Dataset:
    """Each table comes with its name for messages. Up to `largest_feed` values, it is one feed."""
    tables = list(tables)
    if not tables:
        raise InputError(f"{origin} has no samples; give at least one")
    try:
        source, labels = _matched(tables, specs, batch, largest_feed)
    except InputError:
        if batch == 1 or (regrouped := _regrouped(tables, specs, batch)) is None:
            raise
        source, labels = regrouped
    unused = {k for place, t in tables for k in t.keys() - _input_keys(t, specs, place)}
    for key in sorted(unused - {*LABEL_KEYS, *_TARGET_KEYS}, key=str):
        warn(f"the array {key!r} in {origin} is not used; name it 'labels' if it holds labels")
    return Dataset.of(source, f"{source.row_count()} samples in {origin}", labels)


def _matched(
    tables: Sequence[tuple[str, Table]], specs: Sequence[InputSpec], batch: int, largest_feed: float
) -> tuple[Samples, Array | None]:
    matched, labels, targets = [], [], []
    for place, table in tables:
        arrays = [table[key] for key in _input_keys(table, specs, place)]
        if not any(math.prod(array.shape) for array in arrays):
            raise InputError(f"{place} has an empty array for {specs[0]}; give at least one sample")
        as_feed = all(s.takes(a.shape) for s, a in zip(specs, arrays))
        labelled = table.keys() & set(LABEL_KEYS) - {spec.name for spec in specs}
        values = sum(math.prod(array.shape) for array in arrays)
        as_feed = as_feed and values <= largest_feed and not labelled
        columns = [_column(array, spec, as_feed, place) for spec, array in zip(specs, arrays)]
        counted = [column for column in columns if column.array.shape[:1] != (0,)]
        if len({len(c) for c in counted if c.spec.dynamic_batch or len(c) > 1}) > 1:
            found = ", ".join(f"{len(column)} for {column.spec.name!r}" for column in columns)
            raise InputError(
                f"{place} needs the same number of samples for each input, but has {found}"
            )
        matched.append(columns)
        labels.append(_labels(table, _leader(columns), place))
        keys = (*_TARGET_KEYS, *(LABEL_KEYS if labels[-1] is None else ()))
        spare = [key for key in keys if key in table and all(key != s.name for s in specs)]
        targets += [Targets(table[key], f"{key!r} in {place}") for key in spare[:1]]
    known = [each for each in labels if each is not None]
    if any(0 < len(each) < len(tables) for each in (known, targets)):
        warn("only some of the files or feeds have labels, so all count as unlabelled")
    source = TableSamples(matched, targets if len(targets) == len(tables) else [], batch)
    return source, np.concatenate(known) if len(known) == len(tables) else None


def _regrouped(
    tables: Sequence[tuple[str, Table]], specs: Sequence[InputSpec], batch: int
) -> tuple[Samples, Array | None] | None:
    """Samples that are stored singly, or in batches of another size, for a fixed batch size."""
    if not all(spec.shape and spec.shape[0] == batch for spec in specs):
        return None
    free = [replace(s, shape=(None, *(s.shape or ())[1:]), dynamic_batch=True) for s in specs]
    try:
        source, labels = _matched(tables, free, 1, largest_feed=0)
    except InputError:
        return None
    shapes = {source.shapes(index) for index in range(len(source))}
    if len(shapes) > 1 or len({shape[0] for shape in shapes.pop()}) > 1:
        return None
    return Grouped(Rows(source), batch), labels


def _leader(columns: Sequence[_Column]) -> _Column:
    """The one that counts the samples. Others may be the same for all of them."""
    return max(columns, key=len)


def _input_keys(table: Table, specs: Sequence[InputSpec], place: str) -> list[str]:
    names = [spec.name for spec in specs]
    keys = [key for key in table if key in names or key not in (*LABEL_KEYS, *_TARGET_KEYS)]
    # Beside the samples of a lone input, a value for each is not a sample.
    fitting = keys if len(keys) == 1 else [key for key in keys if table[key].shape[1:]]
    if len(names) == len(fitting) == 1 and names[0] not in keys:
        return fitting
    if not set(names) <= set(keys):
        found = "one unnamed array" if keys == [""] else f"the keys {keys}"
        raise InputError(
            f"{place} has {found}, but the model's inputs are {names}; use those as keys"
        )
    return names


def _column(array: Array | StoredArray, spec: InputSpec, as_feed: bool, place: str) -> _Column:
    found = array.shape
    batch = (spec.shape[0] if spec.shape else None) or 1
    readings = (
        (found if as_feed or not found or not found[0] else None, 0),
        ((batch, *found[1:]), batch),
        (found[1:], 1),
        ((1, *found), 0),
        ((batch, 1, *found[1:]) if len(found) == 3 else None, batch),
        ((batch, *found[1:], 1) if len(found) == 3 else None, batch),
    )
    column = next(
        (
            _Column(array, spec, shape, rows)
            # Samples of another size than `--input-shape` are fitted on as they are.
            for taker in filter(None, (spec, spec.declared))
            for shape, rows in readings
            if shape is not None and taker.takes(shape) and (not rows or found[0])
        ),
        None,
    )
    if column is None:
        raise InputError(
            f"{place} has shape {spell(found)}, but the model takes {spec}; "
            "save samples of that shape along the first axis"
        )
    require_sample_size(column.shape, spec.dtype, place)
    step = max(_CHECKED_AT_ONCE // max(math.prod(found[1:]), 1), 1)
    for start in range(0, found[0] if found else 1, step):
        if np.isinf(spec.cast(array[start : start + step] if found else array[...], place)).any():
            column = replace(column, infinite=True)
    return column


def _labels(table: Table, column: _Column, place: str) -> Array | None:
    """(samples, rows a sample). None if there are none, or many values a row."""
    key = next((key for key in LABEL_KEYS if key in table and key != column.spec.name), None)
    if key is None:
        return None
    width = column.shape[0] if column.spec.shape and len(column.shape) > 1 else 1
    expected = column.array.shape[0] if column.rows == width else len(column) * width
    shape = table[key].shape
    if (
        math.prod(shape) > expected
        and not math.prod(shape) % expected
        and (shape[1:] or expected == 1)
    ):
        return None
    labels = table[key][...].ravel()
    integral = labels.dtype.kind in "iuf" and np.all(
        (labels >= 0) & (labels < 2**31) & (labels == np.round(labels))
    )
    if labels.size != expected or not integral:
        raise InputError(
            f"{place} has {key!r} of shape {spell(shape)} and type {labels.dtype}; "
            f"give {expected} class indices from 0"
        )
    padded = np.pad(labels.astype(np.int64), (0, -labels.size % width), constant_values=NO_LABEL)
    return padded.reshape(-1, width)
