"""The covariance of rows that come a few at a time, or from several workers."""

import math
from dataclasses import dataclass, field

import numpy as np

from onnx_musco.algebra.whitening import second_moment
from onnx_musco.arrays import Array

# Fewer make each sum slow. Between these, waiting rows take as much room as their total.
_ROWS_SUMMED_AT_ONCE = (128, 1024)


@dataclass(eq=False)
class Scatter:
    """`total` sums outer products, about `mean` if it is to `centre` them.

    `distinct` leaves out rows that were drawn again, since they tell nothing new.
    """

    centre: bool
    count: int = 0
    distinct: int = 0
    total: Array = field(default_factory=lambda: np.zeros((), np.float32))
    mean: Array = field(default_factory=lambda: np.zeros((), np.float32))
    _pending: list[Array] = field(default_factory=list)

    def add(self, rows: Array, distinct: int) -> None:
        self._pending.append(rows)
        self.distinct += distinct
        if sum(map(len, self._pending)) >= np.clip(rows.shape[1], *_ROWS_SUMMED_AT_ONCE):
            self.flush()

    def flush(self) -> None:
        if self._pending:
            rows, self._pending = np.concatenate(self._pending), []
            mean = rows.mean(axis=0) if self.centre else np.zeros_like(rows[0])
            between = self._move_mean(mean, len(rows))
            self._include(second_moment(np.concatenate([rows - mean, between])))

    def merge(self, other: "Scatter") -> None:
        """Take in the other's rows. Both must be flushed."""
        self.distinct += other.distinct
        if other.count:
            self._include(other.total + second_moment(self._move_mean(other.mean, other.count)))

    def covariance(self) -> Array:
        return np.asarray(self.total / max(self.count, 1))

    def _move_mean(self, mean: Array, count: int) -> Array:
        """Returns the row whose outer product is the spread between the old and the new mean."""
        gap, share = mean - self.mean, count / (self.count + count)
        row = math.sqrt(self.count * share) * gap[None]
        self.mean, self.count = self.mean + share * gap, self.count + count
        return row

    def _include(self, products: Array) -> None:
        products += self.total
        self.total = products
