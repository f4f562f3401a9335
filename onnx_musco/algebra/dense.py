"""No decomposition: the one-stage chain of a layer that is refitted but stays whole."""

from collections.abc import Sequence

import numpy as np

from onnx_musco.algebra.chain import Ranks
from onnx_musco.algebra.method import NO_HINTS, Hints, Method, StageLayout
from onnx_musco.arrays import Array, Shape


class Dense(Method):
    def layout(self, shape: Shape, ranks: Ranks) -> list[StageLayout]:
        return [StageLayout(shape, tuple(range(len(shape) - 2)))]

    def max_ranks(self, shape: Shape) -> Ranks:
        return ()

    def decompose(self, weight: Array, ranks: Ranks, hints: Hints = NO_HINTS) -> list[Array]:
        return [weight]

    def errors(self, weight: Array, candidates: Sequence[Ranks]) -> Array:
        return np.zeros(len(candidates))

    def unfoldings(self, weight: Array, ranks: Ranks | None) -> list[list[Array]]:
        return []
