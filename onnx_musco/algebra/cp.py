"""CP: 1×1, depthwise k×k, 1×1. CP-4 has one depthwise stage for each kernel axis."""

import math
from collections.abc import Sequence

import numpy as np

from onnx_musco.algebra import als
from onnx_musco.algebra.chain import Ranks, pack, unpack
from onnx_musco.algebra.linalg import dot
from onnx_musco.algebra.method import NO_HINTS, Hints, Method, StageLayout
from onnx_musco.algebra.tucker import Tucker2
from onnx_musco.arrays import Array, Shape

# Effort is counted in multiplications, not seconds, so that runs repeat; then the fewest sweeps.
_THOROUGH = 1.5e11, 30
_ROUGH = 5e10, 32
_ESTIMATE_WORK = 1.5e9
_SMALL_SWEEP = 5e5
_RETRIES = 3
# A full solve leaves about a short one's relative squared error to this power.
_FULL_SOLVE_GAIN = 1.12
# Relative squared errors.
_EXACT = 1e-6
_NEAR_MISS = 2e-3
_NEARLY_LOW_RANK = 0.1


class Cp(Method):
    def __init__(self, split_axes: bool) -> None:
        self._split_axes = split_axes

    def layout(self, shape: Shape, ranks: Ranks) -> list[StageLayout]:
        kernel = shape[2:]
        axes = tuple(range(len(kernel)))
        windows = [(axis,) for axis in axes] if self._split_axes else [axes]
        return [
            StageLayout.of(ranks[0], shape[1], kernel),
            *(StageLayout.of(ranks[0], None, kernel, window) for window in windows),
            StageLayout.of(shape[0], ranks[0], kernel),
        ]

    def max_ranks(self, shape: Shape) -> Ranks:
        return (min(shape[:2]) * math.prod(shape[2:]),)

    def decompose(self, weight: Array, ranks: Ranks, hints: Hints = NO_HINTS) -> list[Array]:
        (rank,), start, seed = ranks, hints.start, hints.seed
        small = weight.size * rank < _SMALL_SWEEP
        tensor = pack(weight).astype(np.float64 if small else np.float32)
        window, overcomplete = self._window(weight.shape), rank > max(weight.shape[:2])
        if start is not None and len(start[0]) >= rank:
            rows = [pack(stage).reshape(len(stage), -1).astype(tensor.dtype) for stage in start]
            first = als.strongest_terms([*rows[:-1], rows[-1].T], rank)
        else:
            # With more terms than channels, sweeps are slow to leave the expansion.
            slow = overcomplete and not small
            first = als.spectral_start(tensor, window, rank, seed, 1.0 if slow else 0.2)
        work, fewest = _ROUGH if hints.rough else _THOROUGH
        sweeps = int(np.clip(work / (weight.size * rank), fewest, 250))
        factors, error = als.solve(tensor, first, sweeps)
        # Then a small error is also no sign of a low rank.
        promising = _EXACT < error < _NEARLY_LOW_RANK and (small or not overcomplete)
        if promising and (exact := als.algebraic_start(tensor, window, rank, seed)):
            tried = als.solve(tensor, exact, sweeps)
            factors, error = tried if tried[1] < error else (factors, error)
        # A near miss has usually spent two terms on one, and lacks another. Spare terms find it.
        for attempt in range(1, 1 + _RETRIES):
            if _EXACT < error < (_NEARLY_LOW_RANK if small else _NEAR_MISS):
                residual = tensor - als.to_tensor(factors)
                spare = als.spectral_start(residual, window, 2 + rank // 8, seed + attempt)
                wider = [np.vstack(pair) for pair in zip(factors, spare)]
                wider, _ = als.solve(tensor, wider, sweeps, ridge=error)
                tried = als.solve(tensor, als.strongest_terms(wider, rank), sweeps, ridge=error)
                if tried[1] > 0.9 * error:
                    break
                factors, error = tried
        factors[-1] = factors[-1].T
        layout = self.layout(weight.shape, ranks)
        return [unpack(f, stage.shape).astype(weight.dtype) for f, stage in zip(factors, layout)]

    def errors(self, weight: Array, candidates: Sequence[Ranks]) -> Array:
        """Short solves at a few ranks, each started from the one above, then interpolation."""
        tensor = pack(weight)
        wanted = np.array([rank for (rank,) in candidates])
        knots = sorted({max(int(wanted.max() * share), 1) for share in (0.5, 0.25, 0.08)})
        factors = als.spectral_start(tensor, self._window(weight.shape), knots[-1], seed=0)
        measured = [1.0] * (len(knots) + 1)
        for index, rank in reversed(list(enumerate(knots, start=1))):
            sweeps = int(np.clip(_ESTIMATE_WORK / (weight.size * rank), 6, 15))
            factors, measured[index] = als.solve(tensor, als.strongest_terms(factors, rank), sweeps)
        logs = np.minimum.accumulate(np.log(np.maximum(measured, 1e-7)))
        positions = [0, *knots]
        slope = (logs[-1] - logs[-2]) / (positions[-1] - positions[-2])
        beyond = slope * np.maximum(wanted - knots[-1], 0)
        # Against the root of the rank, the log of the error is nearly straight.
        within = np.interp(np.sqrt(wanted), np.sqrt(positions), logs)
        return np.exp(_FULL_SOLVE_GAIN * (within + beyond)) * dot(tensor, tensor)

    def unfoldings(self, weight: Array, ranks: Ranks | None) -> list[list[Array]]:
        spans = ranks and (min(ranks[0], weight.shape[1]), min(ranks[0], len(weight)))
        return [[matrix for (matrix,) in Tucker2().unfoldings(weight, spans)]]

    def _window(self, shape: Shape) -> Shape:
        return tuple(math.prod(stage.shape) for stage in self.layout(shape, (1,))[1:-1])
