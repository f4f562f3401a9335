"""Which channels must stay or go together, and which must stay."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from onnx_musco.arrays import Array

FIXED = -1


@dataclass(frozen=True, eq=False)
class Line:
    """The axis along which a tensor can shrink, and the unit at each index, or FIXED."""

    axis: int
    units: Array

    def shrinks_like(self, other: "Line") -> bool:
        """Whether both keep the same share of their length, whichever units go."""
        mine, theirs = self.units.repeat(other.units.size), other.units.repeat(self.units.size)
        return np.array_equal(np.sort(mine), np.sort(theirs))


class Channels:
    """Numbers channels, and notes ties between them. Those that are tied form one unit."""

    def __init__(self) -> None:
        self._count = 0
        self._ties = [np.zeros((2, 0), int)]
        self._stops: list[tuple[Array, str]] = []

    def new(self, count: int) -> Array:
        self._count += count
        return np.arange(self._count - count, self._count, dtype=np.int32)

    def tie(self, first: Array, second: Array) -> None:
        self._ties.append(np.reshape(np.broadcast_arrays(first, second), (2, -1)))

    def tied_along(self, ids: Array, axes: Iterable[int]) -> Array:
        """Tie all along those axes. One channel then stands for the others."""
        for axis in axes:
            if ids.shape[axis] > 1:
                first = ids.take([0], axis)
                self.tie(ids, first)
                ids = first
        return ids

    def stop(self, ids: Array, reason: str) -> None:
        self._stops.append((ids, reason))

    def units(self) -> "Units":
        ties = np.concatenate(self._ties, axis=1)
        graph = coo_array((np.ones(ties.shape[1], bool), tuple(ties)), (self._count,) * 2)
        units = Units(connected_components(graph, directed=False)[1])
        for ids, reason in self._stops:
            units.fix(units.of[ids], reason)
        return units


class Units:
    """`of` has each channel's unit. A fixed unit keeps the first reason that it was given."""

    def __init__(self, of: Array) -> None:
        self.of = of
        self.free = np.ones(of.max(initial=-1) + 1, bool)
        self.reasons = np.full(self.free.size, "", object)

    def fix(self, units: Array, reason: str) -> None:
        units = units[units != FIXED]
        self.reasons[units[self.free[units]]] = reason
        self.free[units] = False

    def free_of(self, ids: Array) -> Array:
        units = self.of[ids]
        return np.where(self.free[units], units, FIXED)


def collapsed(ids: Array) -> Array:
    """With length 1 on each axis along which nothing changes."""
    for axis in range(ids.ndim):
        if ids.shape[axis] > 1 and (ids == (first := ids.take([0], axis))).all():
            ids = first
    return ids


def varying_axes(ids: Array) -> list[int]:
    return [axis for axis, length in enumerate(ids.shape) if length > 1]


def along(values: Array, axis: int, rank: int) -> Array:
    shape = [1] * rank
    shape[axis] = -1
    return values.reshape(shape)
