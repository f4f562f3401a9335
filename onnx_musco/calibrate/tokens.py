"""How much each token counts in the fit of a transformer's layer. Pixels all count alike."""

import math

import numpy as np

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.layer import Layer

_LEAST_SHARE = 0.1
_LARGEST_NORM = 2.0
_OUTSTANDING = 8.0


def has_tokens(layer: Layer, result: Shape) -> bool:
    """Whether its output is (samples, tokens, channels)."""
    return layer.form.window is None and len(result) == 3 and layer.form.output_axis % 3 == 2


class Emphasis:
    """By place in the sequence. A class token is one row in hundreds, yet carries the answer."""

    def __init__(self) -> None:
        self._sums: Array = np.zeros(0)
        self._counts: Array = np.zeros(0)

    def add(self, sizes: Array) -> None:
        """The gradient's squared norms: (samples, tokens)."""
        totals = sizes.sum(axis=1, keepdims=True)
        if not (np.isfinite(totals) & (totals > 0)).all():
            return
        length = sizes.shape[1]
        self._sums, self._counts = (_at_least(each, length) for each in (self._sums, self._counts))
        self._sums[:length] += (sizes * length / totals).sum(axis=0)
        self._counts[:length] += len(sizes)

    def of(self, result: Shape) -> Array:
        """For each row, the mean squared gradient at its place; 1 on average."""
        sums, counts = (
            _at_least(each, result[1])[: result[1]] for each in (self._sums, self._counts)
        )
        weights = np.maximum((sums + 1) / (counts + 1), _LEAST_SHARE)
        return np.tile(weights / weights.mean(), result[0])

    @property
    def singles_out_a_token(self) -> bool:
        return bool((self._sums > _OUTSTANDING * self._counts).any())


def pick_tokens(
    emphasis: Array, share: float, generator: np.random.Generator
) -> tuple[Array, Array]:
    """About that share of the rows, drawn by emphasis, and weights that make up for the rest."""
    chances = np.minimum(emphasis * share, 1) if share < 1 else np.ones(len(emphasis))
    marks = np.ceil(np.cumsum(chances) - generator.random() * min(chances.sum(), 1))
    picks = np.flatnonzero(np.diff(marks, prepend=0) > 0)
    return picks, (emphasis / chances)[picks]


def tamed(target: Array, added: list[Array]) -> Array:
    """Weights under which no row of a residual sum is far larger than is usual.

    A few tokens there can be a hundred times the others' size, and would be all that a plain fit
    sees. The normalization that follows makes them no more important.
    """
    if not added:
        return np.ones(math.prod(target.shape[:2]))
    sizes = sum(np.einsum("stc,stc->st", each, each, dtype=float) for each in (target, *added))
    limit = _LARGEST_NORM**2 * np.median(sizes) or math.inf
    return 1 / np.maximum(sizes / limit, 1).ravel()


def _at_least(values: Array, length: int) -> Array:
    return np.pad(values, (0, max(length - len(values), 0)))
