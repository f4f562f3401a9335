"""Tucker-2: 1×1, k×k, 1×1. The ranks are (input, output)."""

from collections.abc import Sequence

import numpy as np

from onnx_musco.algebra.chain import Ranks
from onnx_musco.algebra.linalg import left_vectors, multiply_axis, unfold
from onnx_musco.algebra.method import NO_HINTS, Hints, Method, StageLayout
from onnx_musco.algebra.tensorly_backend import numpy_tensorly
from onnx_musco.arrays import Array, Shape

_SWEEPS = 4


def _factors(weight: Array, ranks: Ranks, sweeps: int) -> tuple[Array, Array, Array]:
    """Higher-order SVD, then orthogonal iteration: (in, rank), the core, and (out, rank)."""
    with numpy_tensorly() as tensorly:
        (core, (inner, outer)), _ = tensorly.decomposition.partial_tucker(
            weight, ranks, modes=[1, 0], n_iter_max=0, svd=_left_svd
        )
    # TensorLy's sweeps ignore its `svd` argument, and take 2 to 5× as long.
    for _ in range(sweeps):
        inner = left_vectors(unfold(multiply_axis(weight, outer, 0), 1), ranks[0])
        projected = multiply_axis(weight, inner, 1)
        outer = left_vectors(unfold(projected, 0), ranks[1])
    return inner, multiply_axis(projected, outer, 0) if sweeps else core, outer


def _left_svd(matrix: Array, n_eigenvecs: int, **_: object) -> tuple[Array, None, Array]:
    """An SVD in TensorLy's form, with only the left vectors filled in."""
    return left_vectors(matrix, n_eigenvecs), None, np.empty((n_eigenvecs, 0))


class Tucker2(Method):
    """Recompression needs no code of its own: the product of a chain has the same leading
    subspaces as its core has under orthonormal outer factors."""

    def layout(self, shape: Shape, ranks: Ranks) -> list[StageLayout]:
        kernel = shape[2:]
        return [
            StageLayout.of(ranks[0], shape[1], kernel),
            StageLayout.of(ranks[1], ranks[0], kernel, range(len(kernel))),
            StageLayout.of(shape[0], ranks[1], kernel),
        ]

    def max_ranks(self, shape: Shape) -> Ranks:
        return shape[1], shape[0]

    def decompose(self, weight: Array, ranks: Ranks, hints: Hints = NO_HINTS) -> list[Array]:
        inner, core, outer = _factors(weight, ranks, 1 if hints.rough else _SWEEPS)
        first, _, last = self.layout(weight.shape, ranks)
        return [inner.T.reshape(first.shape), core, outer.reshape(last.shape)]

    def errors(self, weight: Array, candidates: Sequence[Ranks]) -> Array:
        core = _factors(weight, self.max_ranks(weight.shape), sweeps=0)[1]
        energy = np.square(core).reshape(*core.shape[:2], -1).sum(axis=2, dtype=np.float64)
        kept = energy.cumsum(axis=0).cumsum(axis=1)
        return np.array([kept[-1, -1] - kept[outer - 1, inner - 1] for inner, outer in candidates])

    def unfoldings(self, weight: Array, ranks: Ranks | None) -> list[list[Array]]:
        core = weight if ranks is None else _factors(weight, ranks, sweeps=0)[1]
        # Not `unfold`, so that inspecting a model does not import TensorLy.
        return [[each.reshape(len(each), -1)] for each in (core.swapaxes(0, 1), core)]
