"""Linear algebra that the decompositions share."""

import numpy as np
import scipy.linalg

from onnx_musco.algebra.products import product
from onnx_musco.algebra.tensorly_backend import numpy_tensorly
from onnx_musco.arrays import Array

TINY = 1e-30
DOUBLE_PRECISION_UP_TO = 1024


def unfold(tensor: Array, axis: int) -> Array:
    """The matrix with a row for each index of `axis`."""
    with numpy_tensorly() as tensorly:
        return tensorly.unfold(tensor, axis)


def multiply_axis(tensor: Array, matrix: Array, axis: int) -> Array:
    """The mode product: contract `axis` of the tensor with the rows of `matrix`."""
    with numpy_tensorly() as tensorly:
        return tensorly.tenalg.mode_dot(tensor, matrix.T, axis)


def dot(first: Array, second: Array) -> float:
    return float(np.vdot(first, second))


def gram(matrix: Array) -> Array:
    """`matrix @ matrix.T`, in double precision where that is cheap."""
    if len(matrix) <= DOUBLE_PRECISION_UP_TO:
        matrix = matrix.astype(np.float64)
    return product(matrix, matrix.T)


def energies(matrix: Array) -> Array:
    """The squared singular values, largest first."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return np.maximum(scipy.linalg.eigvalsh(gram(wide))[::-1], 0).astype(np.float64)


def left_vectors(matrix: Array, rank: int) -> Array:
    """The leading left singular vectors: (rows, rank), orthonormal."""
    # From the Gram matrix: with TensorLy's own SVD, a Tucker decomposition takes 3 to 11× as long.
    rows, columns = matrix.shape
    if rank <= columns < rows:
        return np.linalg.qr(matrix @ left_vectors(matrix.T, rank))[0].astype(matrix.dtype)
    return leading_eigenvectors(gram(matrix), rank).astype(matrix.dtype)


def leading_eigenvectors(symmetric: Array, count: int) -> Array:
    if len(symmetric) <= DOUBLE_PRECISION_UP_TO:
        vectors = np.linalg.eigh(symmetric)[1]
    else:
        vectors = scipy.linalg.eigh(symmetric, driver="evd")[1]
    return np.ascontiguousarray(vectors[:, ::-1][:, :count])


def damped_solve(matrix: Array, damping: float, right: Array) -> Array:
    """Solve with a Gram matrix plus `damping` times its diagonal, or more if it is singular."""
    diagonal = np.diag(matrix)
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-8 * diagonal.max() + 1e-20))
    correlation = matrix * scale * scale[:, None]
    np.fill_diagonal(correlation, 1 + damping)
    try:
        # It is symmetric, and its transpose lies in LAPACK's order.
        factor = scipy.linalg.cho_factor(correlation.T, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        if damping > 1:
            raise
        return damped_solve(matrix, max(10 * damping, 1e-6), right)
    solved = scipy.linalg.cho_solve(factor, right * scale[:, None], check_finite=False)
    return np.multiply(solved, scale[:, None], order="C")


def damped_inverse(matrix: Array, damping: float) -> Array:
    return damped_solve(matrix, damping, np.eye(len(matrix), dtype=matrix.dtype))
