"""A change of basis on each axis of a weight, after which plain distance measures damage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from onnx_musco.algebra.chain import Stages
from onnx_musco.algebra.linalg import multiply_axis
from onnx_musco.algebra.products import add_outer_products, product
from onnx_musco.arrays import Array

MAX_FULL_SIZE = 4096
"""Wider axes keep only the diagonal of their covariance, which bounds memory."""
_WORTH_HALVING = 1536


def second_moment(rows: Array) -> Array:
    """The sum of the rows' outer products: (size, size), or its diagonal if that is too large."""
    if rows.shape[1] > MAX_FULL_SIZE:
        return np.einsum("ij,ij->j", rows, rows)
    if rows.shape[1] < _WORTH_HALVING:
        return product(rows.T, rows)
    add_outer_products(total := np.zeros((rows.shape[1],) * 2, rows.dtype), rows)
    return np.triu(total) + np.triu(total, 1).T


def diagonal_of(covariance: Array) -> Array:
    return covariance if covariance.ndim == 1 else np.diag(covariance)


def ridge_for(variances: Array, strength: float) -> Array:
    """A ridge that follows each channel's scale, yet covers dead channels too."""
    typical = float(np.mean(variances))
    if not typical > 1e-30:
        return np.ones_like(variances)
    return strength * (variances + 0.1 * typical)


@dataclass(frozen=True, eq=False)
class Root:
    """`F` with `F @ F.T` equal to a covariance, and its inverse. Vectors stand for diagonals."""

    factor: Array
    inverse: Array

    @staticmethod
    def of(covariance: Array, ridge: float = 0.0) -> "Root":
        extra = ridge_for(diagonal_of(covariance), max(ridge, 1e-5))
        if covariance.ndim == 1:
            factor = np.sqrt(covariance + extra).astype(np.float32)
            return Root(factor, 1 / factor)
        try:
            factor = scipy.linalg.cholesky(covariance + np.diag(extra), lower=True)
        except np.linalg.LinAlgError:
            return Root.of(covariance, 10 * max(ridge, 1e-4))
        inverse = scipy.linalg.get_lapack_funcs("trtri", (factor,))(factor, lower=True)[0]
        return Root(factor.astype(np.float32), inverse.astype(np.float32))

    def apply(self, tensor: Array, axis: int) -> Array:
        if self.factor.ndim == 2:
            return multiply_axis(tensor, self.factor, axis)
        return tensor * self.factor.reshape(-1, *[1] * (tensor.ndim - 1 - axis))

    def undone(self) -> "Root":
        return Root(self.inverse, self.factor)

    def dual(self) -> "Root":
        """What the data must undergo for its product with the weight to stay the same."""
        return Root(self.inverse.T, self.factor.T)


@dataclass(frozen=True, eq=False)
class Whitening:
    """One root for each axis of `(out, in, *kernel)`; None leaves an axis as it is."""

    roots: Sequence[Root | None]

    def apply(self, weight: Array) -> Array:
        for axis, root in enumerate(self.roots):
            if root is not None:
                weight = root.apply(weight, axis)
        return np.ascontiguousarray(weight)

    def apply_to_stages(self, stages: Stages) -> list[Array]:
        result = []
        for index, stage in enumerate(stages):
            owned = [index == len(stages) - 1, index == 0, *(size > 1 for size in stage.shape[2:])]
            roots = [root if mine else None for root, mine in zip(self.roots, owned)]
            result.append(Whitening(roots).apply(stage))
        return result

    def undone(self) -> "Whitening":
        return Whitening([root and root.undone() for root in self.roots])
