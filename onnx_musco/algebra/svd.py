"""Two stages from one truncated SVD: plain, or spatial (k×1, then 1×k)."""

import math
from collections.abc import Sequence

import numpy as np

from onnx_musco.algebra.chain import Ranks, pack, unpack
from onnx_musco.algebra.linalg import energies, left_vectors
from onnx_musco.algebra.method import NO_HINTS, Hints, Method, StageLayout
from onnx_musco.arrays import Array, Shape


class Svd(Method):
    def __init__(self, first_stage_axes: int | None = None) -> None:
        """The first stage takes that many kernel axes, or all; the second takes the rest."""
        self._first_stage_axes = first_stage_axes

    def layout(self, shape: Shape, ranks: Ranks) -> list[StageLayout]:
        kernel = shape[2:]
        first = range(len(kernel))[: self._first_stage_axes]
        return [
            StageLayout.of(ranks[0], shape[1], kernel, first),
            StageLayout.of(shape[0], ranks[0], kernel, range(len(first), len(kernel))),
        ]

    def max_ranks(self, shape: Shape) -> Ranks:
        return (min(math.prod(stage.shape) for stage in self.layout(shape, (1,))),)

    def decompose(self, weight: Array, ranks: Ranks, hints: Hints = NO_HINTS) -> list[Array]:
        matrix = self._matrix(weight)
        basis = left_vectors(matrix, ranks[0])
        first, second = self.layout(weight.shape, ranks)
        return [unpack(basis.T @ matrix, first.shape), unpack(basis, second.shape)]

    def errors(self, weight: Array, candidates: Sequence[Ranks]) -> Array:
        tails = np.append(np.cumsum(energies(self._matrix(weight))[::-1])[::-1], 0)
        return tails[[rank for (rank,) in candidates]]

    def unfoldings(self, weight: Array, ranks: Ranks | None) -> list[list[Array]]:
        matrix = self._matrix(weight)
        return [[matrix if ranks is None else left_vectors(matrix, ranks[0]).T @ matrix]]

    def _matrix(self, weight: Array) -> Array:
        first = self.layout(weight.shape, (1,))[0]
        return pack(weight).reshape(-1, math.prod(first.shape))
