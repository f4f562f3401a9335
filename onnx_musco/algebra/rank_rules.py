"""The paper's two rank rules, for one layer and one step.

`present` is None for a dense layer, and otherwise the ranks of its chain.
"""

import math

from onnx_musco.algebra.chain import Ranks
from onnx_musco.algebra.evbmf import evbmf_rank
from onnx_musco.algebra.methods import METHODS
from onnx_musco.arrays import Array, Shape

SMALLEST_WEAKENED_RANK = 21


def extreme_ranks(weight: Array, method: str, present: Ranks | None) -> Ranks:
    unfoldings = METHODS[method].unfoldings(weight, present)
    return tuple(max(map(evbmf_rank, matrices)) for matrices in unfoldings)


def weakened_ranks(
    weight: Array, method: str, present: Ranks | None, current: Ranks | None, weaken: float
) -> Ranks:
    """Move each `current` rank toward its EVBMF estimate. An estimate of 0 found nothing."""
    current = current or _dense_ranks(weight.shape, method)
    return tuple(
        rank
        if rank < SMALLEST_WEAKENED_RANK or not 0 < extreme < rank
        else int(rank - weaken * (rank - extreme))
        for rank, extreme in zip(current, extreme_ranks(weight, method, present))
    )


def fixed_rate_ranks(shape: Shape, method: str, present: Ranks | None, rate: float) -> Ranks:
    """Ranks that leave `rate` times fewer parameters (for Tucker-2, than the core had)."""
    if method != "tucker2":
        rank = present[0] if present else _break_even(shape, method)
        return (max(int(rank / rate), 1),)
    taps = math.prod(shape[2:])
    ratio = max(0.8 * shape[0] / shape[1], 1)
    inputs, outputs = present or (shape[1], shape[0])
    square, linear = ratio * taps, inputs + ratio * outputs
    budget = taps * inputs * outputs / rate
    rank = max(int((math.sqrt(linear**2 + 4 * square * budget) - linear) / (2 * square)), 1)
    return min(rank, inputs), min(int(ratio * rank), outputs)


def aligned(ranks: Ranks, multiple: int, limits: Ranks) -> Ranks:
    """Round each rank to the nearest multiple. One that is at its limit stays there."""
    return tuple(
        limit if rank >= limit else min(max(int(rank / multiple + 0.5), 1) * multiple, limit)
        for rank, limit in zip(ranks, limits)
    )


def _break_even(shape: Shape, method: str) -> float:
    return math.prod(shape) / METHODS[method].parameters(shape, (1,))


def _dense_ranks(shape: Shape, method: str) -> Ranks:
    if method in ("cp3", "cp4"):
        return (max(int(_break_even(shape, method)), 1),)
    return METHODS[method].max_ranks(shape)
