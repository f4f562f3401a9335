"""Labels with many values a sample, from the arrays that came with the samples."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array, Shape
from onnx_musco.data.dataset import NO_LABEL, Dataset, locate
from onnx_musco.data.labels.pictures import IGNORED, as_classes, sampled
from onnx_musco.data.pixels import WHOLE
from onnx_musco.data.spec import spell
from onnx_musco.data.stored import open_array
from onnx_musco.data.tables import TableSamples, Targets
from onnx_musco.data.truth import Truth
from onnx_musco.errors import InputError


class StoredLabels:
    """`counts` are the rows that each of the `parts` must have."""

    def __init__(self, parts: Sequence[Targets], counts: Sequence[int], origin: str) -> None:
        self._parts, self._starts, self._origin = parts, np.cumsum([0, *counts]), origin
        self._leading = [_leading_axes(part, count) for part, count in zip(parts, counts)]

    def __iter__(self) -> Iterator[tuple[Array, str]]:
        return map(self._row, range(self._starts[-1]))

    def classes(self) -> Array:
        """From one index a row, or from one-hot rows."""
        labels = []
        for values, place in self:
            if values.size == 1 and _whole(values) and values.min() >= 0:
                labels.append(int(values.item()))
            elif values.ndim == 1 and np.count_nonzero(values) == 1 == values.sum():
                labels.append(int(values.argmax()))
            else:
                raise InputError(
                    f"{place} has {spell(values.shape)} values a sample; "
                    f"give {self._starts[-1]} class indices from 0, or --task multilabel"
                )
        return np.array(labels)

    def as_masks(self) -> Truth:
        seen: set[int] = set()
        for values, place in self:
            if not _whole(values):
                raise InputError(f"{place} holds fractions; give a class index for each position")
            seen.update(np.unique(values[values >= 0]).astype(int).tolist())
        binary = seen <= {0, IGNORED}

        def load(row: int, shape: Shape) -> Array:
            values, place = self._row(row)
            if values.ndim == 2 and len(shape) == 2:
                return sampled(as_classes(values, binary), WHOLE, shape)
            return np.maximum(_shaped(values, shape, place).astype(np.int64), NO_LABEL)

        return Truth(f"classes from {self._origin}", load, lambda: (v for v, _ in self))

    def as_targets(self) -> Truth:
        def load(row: int, shape: Shape) -> Array:
            values, place = self._row(row)
            if not np.isfinite(values).all():
                raise InputError(f"{place} holds NaN or infinity; give finite targets")
            return _shaped(values, shape, place).astype(np.float32)

        return Truth(f"targets from {self._origin}", load, lambda: (v for v, _ in self))

    def _row(self, row: int) -> tuple[Array, str]:
        """Its values, and where they stand."""
        position, offset = locate(self._starts, row)
        part, leading = self._parts[position], self._leading[position]
        values = part.array[np.unravel_index(offset, leading) if leading else ...]
        return np.squeeze(values), part.place


def stored_labels(dataset: Dataset, path: Path | None) -> StoredLabels | None:
    """Those in that .npy file, or else those that came with the samples."""
    if path is not None:
        whole = Targets(open_array(path), str(path))
        return StoredLabels([whole], [dataset.source.row_count()], str(path))
    if isinstance(tables := dataset.source.unwrapped(), TableSamples) and tables.targets:
        counts = tables.row_counts(taken_apart=dataset.source is not tables)
        return StoredLabels(tables.targets, counts, "its arrays")
    return None


def _leading_axes(part: Targets, count: int) -> Shape:
    """Those that count the rows."""
    shape = part.array.shape
    fitting = [shape[:axes] for axes in range(3) if math.prod(shape[:axes]) == count]
    if not fitting or part.array.dtype.kind not in "fiub":
        raise InputError(
            f"{part.place} has shape {spell(shape)} and type {part.array.dtype}; "
            f"give numbers for {count} samples, along the first axis"
        )
    return fitting[0]


def _whole(values: Array) -> bool:
    return values.dtype.kind != "f" or bool(
        np.all(np.isfinite(values) & (values == np.round(values)))
    )


def _shaped(values: Array, shape: Shape, place: str) -> Array:
    if values.shape != tuple(size for size in shape if size != 1):
        raise InputError(
            f"{place} has {spell(values.shape)} values a sample, but the model gives "
            f"{spell(shape)}; save them in that shape"
        )
    return values.reshape(shape)
