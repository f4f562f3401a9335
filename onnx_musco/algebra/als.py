"""Alternating least squares for the CP decomposition of a packed kernel.

TensorLy's `parafac` takes one large product a mode. This solver takes two a sweep however
many modes there are, works in single precision, and extrapolates between sweeps.

Factors are lists of `(rank, size)` matrices: input channels, each window mode, output channels.
"""

import functools

import numpy as np

from onnx_musco.algebra.linalg import (
    TINY,
    damped_inverse,
    damped_solve,
    dot,
    energies,
    left_vectors,
    unfold,
)
from onnx_musco.algebra.products import product
from onnx_musco.algebra.tensorly_backend import numpy_tensorly
from onnx_musco.arrays import Array, Shape

RIDGE = 0.03
"""The penalty on the terms' squared norms, as a share of the relative squared error.

Without it, terms grow large and cancel, which ruins fine-tuning and quantization.
"""
_FIRST_RIDGE = 0.05
_RIDGE_DECAY = 0.75
_NEARLY_EXACT = 1e-6
_STRETCH = 25


def khatri_rao(factors: list[Array]) -> Array:
    """Row-wise Kronecker product, with the first factor's index running fastest."""
    # TensorLy's makes one more pass over the result, and takes 1.6 to 1.9× as long.
    return functools.reduce(
        lambda fast, slow: (slow[:, :, None] * fast[:, None, :]).reshape(len(fast), -1), factors
    )


def to_tensor(factors: list[Array]) -> Array:
    """The sum of the terms: (out, taps, in)."""
    with numpy_tensorly() as tensorly:
        tensor = tensorly.cp_to_tensor((None, [factor.T for factor in reversed(factors)]))
    return tensor.reshape(len(tensor), -1, tensor.shape[-1])


def spectral_start(
    tensor: Array, window: Shape, rank: int, seed: int, shake: float = 0.2
) -> list[Array]:
    """The largest terms of an orthogonal expansion of `tensor`: (out, taps, in)."""
    outputs, taps, inputs = tensor.shape
    if len(window) == 1:
        filters = [left_vectors(unfold(tensor, 1), taps).T]
    else:
        cube = tensor.reshape(outputs, *window[::-1], inputs)
        bases = [
            left_vectors(unfold(cube, len(window) - mode), size).T
            for mode, size in enumerate(window)
        ]
        filters = [basis[index] for basis, index in zip(bases, np.indices(window))]
        filters = [rows.reshape(taps, -1) for rows in filters]
    slices = np.moveaxis(khatri_rao(filters) @ tensor, 1, 0)
    depth = min(inputs, outputs, rank)
    right = np.stack([left_vectors(matrix.T, depth).T for matrix in slices])
    left = right @ slices.transpose(0, 2, 1)
    order = np.argsort(-np.square(left).sum(axis=2), axis=None, kind="stable")[:rank]
    tap, term = np.divmod(order, depth)
    factors = [right[tap, term], *(rows[tap] for rows in filters), left[tap, term]]
    # An orthogonal expansion is a saddle point; noise lets the sweeps leave it.
    noise = random_start(tensor, window, rank, seed)
    return [factor + shake * push for factor, push in zip(factors[:-1], noise)] + factors[-1:]


def algebraic_start(tensor: Array, window: Shape, rank: int, seed: int) -> list[Array] | None:
    """Jennrich's solution, if the channels show a rank within `rank` that is nearly exact.

    Two random mixtures of the taps share their factors, which an eigenproblem then separates.
    """
    spectrum = energies(unfold(tensor, 2))
    found = int(np.count_nonzero(np.cumsum(spectrum[::-1]) > _NEARLY_EXACT * spectrum.sum()))
    if not 0 < found <= min(rank, len(tensor)) or found == len(spectrum) < rank:
        return None
    inner, outer = (left_vectors(unfold(tensor, axis), found).astype(float) for axis in (2, 0))
    core = np.tensordot(outer, tensor @ inner, (0, 0))
    mixtures = np.random.default_rng(seed).standard_normal((2, core.shape[1]))
    first, second = np.tensordot(mixtures, core, (1, 1))
    values, vectors = np.linalg.eig(first @ np.linalg.pinv(second))
    outputs = np.where(values.imag < 0, vectors.imag, vectors.real)
    terms = np.tensordot(np.linalg.pinv(outputs), core, 1).reshape(found, *window[::-1], found)
    inputs, *filters = (
        np.stack([left_vectors(unfold(term, axis), 1)[:, 0] for term in terms])
        for axis in range(len(window), -1, -1)
    )
    factors = random_start(tensor, window, rank, seed)
    for factor, solved in zip(factors, [inputs @ inner.T, *filters]):
        factor[:found] = solved
    return factors


def random_start(tensor: Array, window: Shape, rank: int, seed: int) -> list[Array]:
    generator = np.random.default_rng(seed)
    sizes = (tensor.shape[2], *window, len(tensor))
    return [_unit(generator.standard_normal((rank, size)).astype(tensor.dtype)) for size in sizes]


def strongest_terms(factors: list[Array], rank: int) -> list[Array]:
    """Drop terms one by one, each time the one that the others can best make up for."""
    units = [_unit(factor) for factor in factors[:-1]]
    norms = np.prod([np.linalg.norm(factor, axis=1) for factor in factors[:-1]], axis=0)
    outputs = factors[-1] * norms[:, None]
    inverse = damped_inverse(functools.reduce(np.multiply, (product(f, f.T) for f in units)), 1e-4)
    kept = np.ones(len(outputs), bool)
    while (excess := int(kept.sum()) - rank) > 0:
        losses = np.square(outputs).sum(axis=1) / np.maximum(np.diag(inverse), 1e-12)
        # Large problems drop several at once, which keeps the work in matrix products.
        dropped = np.argsort(np.where(kept, losses, np.inf))[: -(-excess // 16)]
        shares = inverse[:, dropped] @ np.linalg.pinv(inverse[np.ix_(dropped, dropped)])
        outputs, inverse = outputs - shares @ outputs[dropped], inverse - shares @ inverse[dropped]
        kept[dropped] = False
    return [factor[kept] for factor in (*units, outputs)]


def solve(
    tensor: Array, start: list[Array], sweeps: int, ridge: float = _FIRST_RIDGE
) -> tuple[list[Array], float]:
    """The best factors found for `tensor`: (out, taps, in), and their relative squared error."""
    norm = np.sqrt(dot(tensor, tensor)) + TINY
    target = (tensor / float(norm)).reshape(len(tensor), -1)
    factors = [_unit(factor) for factor in start]
    ahead = list(factors)
    grams = [factor @ factor.T for factor in ahead]

    def accept(mode: int, solved: Array, push: float) -> None:
        previous, factors[mode] = factors[mode], _unit(solved)
        ahead[mode] = _unit(factors[mode] + push * (factors[mode] - previous))
        grams[mode] = product(ahead[mode], ahead[mode].T)

    best, best_error, last_error = factors, np.inf, np.inf
    momentum = 0.5
    errors: list[float] = []
    for sweep in range(4 * sweeps):
        ahead[-1], error = _solve_outputs(target, ahead[:-1], grams[:-1], ridge)
        if error < best_error:
            best, best_error = list(ahead), error
        errors.append(best_error)
        # Stop early once it has settled, and go on past `sweeps` while it still plunges.
        kept = best_error / (errors[-_STRETCH] + TINY) if sweep >= _STRETCH else None
        settled = kept is not None and kept > 0.998
        if error < 1e-11 or settled or (sweep >= sweeps - 1 and (kept is None or kept > 0.8)):
            break
        momentum = min(1.1 * momentum, 0.9) if error <= last_error else 0.5 * momentum
        last_error = error
        ridge = max(min(_RIDGE_DECAY * ridge, 3 * error), RIDGE * min(error, 1), 1e-9)
        push = momentum if sweep else 0.0
        accept(-1, ahead[-1], push)
        projected = product(ahead[-1], target).reshape(-1, *tensor.shape[1:])
        for mode in reversed(range(len(factors) - 1)):
            others = [matrix for index, matrix in enumerate(grams) if index != mode]
            normal = functools.reduce(np.multiply, others)
            moments = _contract(projected, ahead[:-1], mode)
            accept(mode, damped_solve(normal, ridge, moments), push)
    return [*best[:-1], best[-1] * float(norm)], float(best_error)


def _solve_outputs(
    target: Array, factors: list[Array], grams: list[Array], ridge: float
) -> tuple[Array, float]:
    normal = functools.reduce(np.multiply, grams)
    moments = product(khatri_rao(factors), target.T)
    outputs = damped_solve(normal, ridge, moments)
    return outputs, max(1 - dot(outputs, 2 * moments - product(normal, outputs)), 0)


def _contract(projected: Array, factors: list[Array], mode: int) -> Array:
    """Contract each term's (taps, in) slice with that term's factors, all but `mode`."""
    inputs, *window = factors
    if mode == 0:
        return (khatri_rao(window)[:, None, :] @ projected)[:, 0]
    filters = (projected @ inputs[:, :, None])[:, :, 0]
    others = [np.ones_like(f) if index == mode - 1 else f for index, f in enumerate(window)]
    cube = (filters * khatri_rao(others)).reshape(len(inputs), *[f.shape[1] for f in window[::-1]])
    kept = np.moveaxis(cube, len(window) - mode + 1, 1)
    return kept.reshape(*kept.shape[:2], -1).sum(axis=2)


def _unit(factor: Array) -> Array:
    return factor / (np.linalg.norm(factor, axis=1, keepdims=True) + 1e-20)
