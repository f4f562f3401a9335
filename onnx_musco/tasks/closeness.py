"""How far outputs are from the original's."""

from typing import Any

import numpy as np

from onnx_musco.arrays import Array, as_array
from onnx_musco.runtime.timing import Interval


def _channel_means(values: Array) -> Array:
    """For a map or a list of boxes, each sample's mean along all axes but the shortest.

    A detector says "background" nearly everywhere. Left in, that would dwarf any real error.
    """
    axes = sorted(
        (a for a in range(1, values.ndim) if values.shape[a] > 1), key=values.shape.__getitem__
    )
    if len(axes) < 2 or not np.isfinite(values).all():
        return np.zeros((), values.dtype)
    means = values.mean(axis=tuple(axes[1:]), keepdims=True, dtype=float)
    flat = np.square(values - means).sum() <= 1e-9 * np.square(values, dtype=float).sum()
    return np.zeros((), values.dtype) if flat else means


def distances(reference: Any, output: Any, rows: int) -> Array:
    """For each sample: squared error, count, sum and sum of squares of the reference.

    Integers and strings are right or wrong. So are values that one side has and the other lacks.
    """
    wanted, got = as_array(reference), as_array(output)
    if wanted.shape == got.shape and wanted.dtype.kind == "f":
        level = _channel_means(wanted)
        wanted, got = wanted - level, got - level
    if wanted.shape != got.shape or wanted.shape[:1] != (rows,):
        rows = 1
    wanted, got = wanted.reshape(rows, wanted.size // rows), got.reshape(rows, got.size // rows)
    shared, count = min(wanted.shape[1], got.shape[1]), max(wanted.shape[1], got.shape[1])
    counts = np.full(rows, float(count))
    if wanted.dtype.kind != "f":
        wrong = (wanted[:, :shared] != got[:, :shared]).sum(axis=1) + count - shared
        return np.stack([wrong, counts, 0 * counts, counts], axis=1)
    wanted, got = (
        np.pad(v.astype(float), [(0, 0), (0, count - v.shape[1])]) for v in (wanted, got)
    )
    masked = ~np.isfinite(wanted)
    wanted[masked] = got[masked] = 0
    error = np.square(wanted - got).sum(axis=1)
    return np.stack([error, counts, wanted.sum(axis=1), np.square(wanted).sum(axis=1)], axis=1)


def relative_error(sums: Array) -> Interval:
    """The error's norm over that of the reference less its mean, from rows of `distances`."""

    def of(totals: Array) -> Array:
        error, count, total, squares = totals.T
        spread = squares - total**2 / np.maximum(count, 1)
        return np.sqrt(error / (np.where(spread > 1e-9 * squares, spread, squares) + 1e-30))

    generator = np.random.default_rng(0)
    draws = (sums[generator.integers(len(sums), size=len(sums))].sum(axis=0) for _ in range(400))
    low, high = np.percentile(of(np.array(list(draws))), [2.5, 97.5])
    return Interval(float(of(sums.sum(axis=0))), float(low), float(high))
