"""Fit one group's stages, to its weight alone or to the outputs wanted on real inputs."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from onnx_musco.algebra.chain import (
    Choice,
    Stages,
    balance,
    compose,
    mix_inner_channels,
    pack,
    unpack,
)
from onnx_musco.algebra.covariance import PatchMoments
from onnx_musco.algebra.linalg import TINY, dot, leading_eigenvectors
from onnx_musco.algebra.method import Hints
from onnx_musco.algebra.methods import DENSE, METHODS
from onnx_musco.algebra.products import product
from onnx_musco.algebra.refine import refine
from onnx_musco.algebra.whitening import Root, Whitening
from onnx_musco.arrays import Array

_REFINING_WORK = 1.3e11
_SIGNIFICANT_GAIN = 0.1
# With one class token a sample, a full correction overfits. And least squares shrinks what it
# cannot predict, so that block after block the token would fade toward its mean.
_TOKEN_CORRECTION = 0.5
_VARIANCE_GAINS = (0.5, 3.0)


@dataclass(frozen=True, eq=False)
class Request:
    """`weight`: (out, in, *kernel). To recompress, `start` holds the stages that make it.

    `noise` is the relative squared error that rounding will add to each of a CP chain's terms.
    """

    weight: Array
    choice: Choice
    start: Stages | None = None
    seed: int = 0
    noise: float = 0.0


@dataclass(frozen=True, eq=False)
class Fit:
    """`error` is relative, by the measure that was minimized."""

    stages: list[Array]
    error: float
    bias: Array | None = None


def fit_weight(request: Request, whitening: Whitening) -> Fit:
    """The chain nearest to the whitened weight. With no roots, this is the paper's fit."""
    target = whitening.apply(request.weight)
    scale = float(np.abs(target).max()) or 1.0
    target = target / scale
    stages = _decompose(request, target, whitening, rough=False)
    error = compose(stages) - target
    relative = dot(error, error) / (dot(target, target) + TINY)
    return Fit(_restore(stages, scale, whitening), math.sqrt(relative))


def fit_outputs(
    request: Request, moments: PatchMoments, sensitivity: Root | None, unseen_variance: float = 0.0
) -> Fit:
    """The chain whose outputs are nearest to those in `moments`.

    `sensitivity` weighs the output channels. `unseen_variance` is as in `PatchMoments.finish`.
    """
    weight = request.weight
    (roots, covariance), error_cross = moments.finish(_rows(weight), unseen_variance)
    whitening = Whitening([sensitivity, *roots])
    dual = Whitening([sensitivity, *(root and root.dual() for root in roots)])
    correction = covariance.divide(_rows(dual.apply(unpack(error_cross, weight.shape))))
    if moments.class_token:
        correction *= _TOKEN_CORRECTION
    target = _rows(whitening.apply(weight)) + correction
    scale = float(np.abs(target).max()) or 1.0
    target /= scale
    pull = covariance.times(target)

    if request.choice == DENSE:
        stages = [unpack(target, weight.shape)]
    elif request.choice.method == "svd":
        stages = _reduced_rank_regression(target, pull, request)
    else:
        stages = _decompose(request, unpack(target, weight.shape), whitening, rough=True)
        steps = int(np.clip(_REFINING_WORK / (target.size * target.shape[1]), 8, 48))
        # By about this share, the error on the rows seen is below that on held-out ones.
        optimism = sum(stage.size for stage in stages) / (len(target) * moments.count)
        least_gain = _SIGNIFICANT_GAIN * optimism
        stages = refine(stages, target, covariance, steps, least_gain, request.noise)
    error = _rows(compose(stages)) - target
    relative = dot(error, covariance.times(error)) / (dot(target, pull) + TINY)

    stages = _restore(stages, scale, whitening)
    if moments.class_token:
        stages = _with_variance_restored(stages, moments)
    patch_mean, output_mean = moments.means()
    bias = output_mean - _rows(compose(stages)) @ patch_mean
    return Fit(stages, math.sqrt(max(relative, 0)), bias)


def _decompose(request: Request, target: Array, whitening: Whitening, rough: bool) -> list[Array]:
    hints = Hints(request.start and whitening.apply_to_stages(request.start), request.seed, rough)
    return METHODS[request.choice.method].decompose(target, request.choice.ranks, hints)


def _reduced_rank_regression(target: Array, pull: Array, request: Request) -> list[Array]:
    """The exact optimum: project on the leading directions of the outputs."""
    shape, (rank,) = request.weight.shape, request.choice.ranks
    if len(target) <= target.shape[1]:
        basis = leading_eigenvectors(product(pull, target.T), rank)
    else:
        span = scipy.linalg.qr(target, mode="economic")[0]
        within_span = product(product(span.T, pull), product(target.T, span))
        basis = span @ leading_eigenvectors(within_span, rank)
    first, second = METHODS["svd"].layout(shape, (rank,))
    return [unpack(product(basis.T, target), first.shape), unpack(basis, second.shape)]


def _with_variance_restored(stages: Stages, moments: PatchMoments) -> list[Array]:
    wanted, got = moments.variances(_rows(compose(stages)))
    gains = np.divide(wanted, got, out=np.ones_like(wanted), where=got > 0)
    *inner, last = stages
    return [*inner, last * np.sqrt(gains.clip(*_VARIANCE_GAINS), dtype=last.dtype)[:, None]]


def _restore(stages: Stages, scale: float, whitening: Whitening) -> list[Array]:
    *inner, last = balance(mix_inner_channels(stages))
    return whitening.undone().apply_to_stages([*inner, last * scale])


def _rows(weight: Array) -> Array:
    return pack(weight).reshape(len(weight), -1)
