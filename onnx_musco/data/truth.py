"""Labels that are not one class a sample.

`member` is an index into a data set's source. `read` gives an entry for each row of that sample,
which is None if the row has no label or only fills up a fixed batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

from onnx_musco.arrays import Array, Shape

FILLER = -1


@dataclass(frozen=True, eq=False)
class Boxes:
    """`corners` (k, 4) are x1, y1, x2, y2, as fractions of the model input's width and height.

    `categories` (k,) are the file's ids, and `crowd` (k,) marks regions of many objects.
    `frame` (4,) has the corners of the part of the input that the picture covers.
    """

    corners: Array
    categories: Array
    crowd: Array
    frame: Array


@dataclass(frozen=True, eq=False)
class BoxTruth:
    """`rows` is `Samples.row_numbers()`. Without `categories`, ids are class indices."""

    rows: Array
    load: Callable[[int], Boxes | None]
    categories: dict[int, str] | None = None

    def read(self, member: int) -> list[Boxes | None]:
        return [None if row == FILLER else self.load(row) for row in self.rows[member].tolist()]


@dataclass(frozen=True, eq=False)
class _DenseTruth:
    rows: Array
    load: Callable[[int, Shape], Array | None]

    def read(self, member: int, shape: Shape) -> list[Array | None]:
        rows = self.rows[member].tolist()
        return [None if row == FILLER else self.load(row, tuple(shape)) for row in rows]


class MaskTruth(_DenseTruth):
    """A class at each of (height, width) or (tokens,) positions, or `NO_LABEL`."""


class ImageTruth(_DenseTruth):
    """What one row of the model's output should be, in float32."""


@dataclass(frozen=True, eq=False)
class PairScores:
    """`scores` (pairs,) is NaN where a pair has none. Pair i is the samples 2i and 2i + 1."""

    scores: Array


Truth = BoxTruth | MaskTruth | ImageTruth | PairScores
