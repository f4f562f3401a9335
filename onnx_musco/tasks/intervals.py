"""Shares and their differences, with 95% intervals."""

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.runtime.timing import Interval

_Z = 1.96


def percentage(hits: Array) -> Interval:
    """With Wilson's interval."""
    count, share = len(hits), float(np.mean(hits))
    centre = (share + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    half = _Z * np.sqrt(share * (1 - share) / count + (_Z / 2 / count) ** 2) / (1 + _Z**2 / count)
    return Interval(100 * share, 100 * float(centre - half), 100 * float(centre + half))


def paired_drop(before: Array, after: Array) -> Interval:
    """Points lost on the same samples, with Agresti and Min's interval."""
    lost, won = int(np.sum(before & ~after)), int(np.sum(after & ~before))
    count = len(before) + 2
    centre = (lost - won) / count
    half = _Z * np.sqrt(lost + won + 1 - count * centre**2) / count
    value = (lost - won) / len(before)
    return Interval(100 * value, 100 * float(centre - half), 100 * float(centre + half))


def complement(points: Interval) -> Interval:
    return Interval(100 - points.value, 100 - points.high, 100 - points.low)
