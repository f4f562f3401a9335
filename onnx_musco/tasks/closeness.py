"""How far tensors are from the original's: by groups of like channels, or as a whole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_musco.arrays import Array, as_array
from onnx_musco.graph.builder import Builder
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.evidence import Evidence
from onnx_musco.tasks.heads import PLAIN, Reading, find_heads, read_heads
from onnx_musco.tasks.nodes import NodeRunner, Term

_FALLBACK_WEIGHT = 1 / 3
_FEW_CHANNELS = 16
_GAP = 4.0
_SAMPLES_FOR_A_TEMPLATE = 8


@dataclass(frozen=True, eq=False)
class _Scales:
    """For one reading. `groups`: (channels, groups), what each channel's squares count for.

    `template` is the mean at each place, if shapes are fixed: boxes that are laid out on a grid
    vary far less than their spread over the image. `view` weighs the channels in a view.
    """

    means: Array
    template: Array | None
    groups: Array
    view: Array
    leniency: float

    def centred(self, values: Array) -> Array:
        fits = self.template is not None and self.template.shape == values.shape[1:]
        return values - (self.template if fits else self.means)


class ChannelGroups:
    """Tensors whose meaning is not known, with each group of channels against its own spread."""

    def __init__(self, evidence: Evidence, names: Sequence[str]) -> None:
        self._heads = find_heads(evidence, names)
        readings: list[Reading] = []

        def build(g: Builder) -> list[str]:
            readings.extend(read_heads(g, self._heads))
            return [name for each in readings for name in (each.term.values, each.term.weights)]

        self._run = NodeRunner([*names, *filter(None, (h.mask for h in self._heads))], build)
        seen = list(map(self._run, evidence.samples(*names)))
        self._scales = [
            _scales(reading, [each[2 * i] for each in seen], [each[2 * i + 1] for each in seen])
            for i, reading in enumerate(readings)
        ]

    def view(self, g: Builder, weight: float) -> list[Term]:
        """A sample's harm is about the mean of the groups' relative squared errors."""
        share = weight / sum(len(set(head.roles)) for head in self._heads) ** 0.5
        return [
            Term(each.term.values, g.Mul(each.term.weights, (share * scales.view).astype("f")))
            for each, scales in zip(read_heads(g, self._heads), self._scales)
        ]

    def distances(
        self, wanted: Mapping[str, Any], got: Mapping[str, Any], rows: int
    ) -> list[Array]:
        """For each group, as `distances` gives them."""
        before, after, groups = self._run(wanted), self._run(got), []
        for scales, old, weights, new in zip(self._scales, before[::2], before[1::2], after[::2]):
            squares, centred = np.square(weights), scales.centred(old)
            parts = (np.square(scales.leniency * (new - old)), 1, centred, np.square(centred))
            sums = np.stack([np.broadcast_to(squares * p, old.shape).sum(1, float) for p in parts])
            sums = sums if len(old) == rows else sums.sum(axis=1, keepdims=True)
            groups += list((sums @ scales.groups).T)
        return groups


def _scales(reading: Reading, values: Sequence[Array], weights: Sequence[Array]) -> _Scales:
    squares = [np.broadcast_to(np.square(w), v.shape) for v, w in zip(values, weights)]

    def total(arrays: Sequence[Array]) -> Array:
        return np.mean([(w * a).sum((0, 1), float) for w, a in zip(squares, arrays)], axis=0)

    mass, plain = total([np.ones(1, "f")] * len(values)) + 1e-30, reading.roles == PLAIN
    means, template = (total(values) / mass).astype("f"), None
    if len(values) >= _SAMPLES_FOR_A_TEMPLATE and len({each.shape for each in values}) == 1:
        template = np.where(plain, sum(each.mean(axis=0) for each in values) / len(values), means)
    centre = means if template is None else template
    variances = total([np.square(each - centre) for each in values])
    # A constant is held to its own size, and one that a ReLU may shut to the usual spread.
    constant = variances <= 1e-12 * (size := total([np.square(each) for each in values]))
    zeros = total([each == 0 for each in values])
    rectified = len(plain) > _FEW_CHANNELS and zeros.any() and min(v.min() for v in values) >= 0
    seldom = (zeros > mass / 2) | rectified
    variances = np.where(constant, size, variances)
    usual = float(np.median(variances[variances > 0])) if variances.any() else 1.0
    variances = np.where(seldom | (variances < 1e-30), np.maximum(variances, usual), variances)

    likeness = np.arange(len(plain))
    if len(plain) > _FEW_CHANNELS:
        # Channels are alike until there is a gap in their sizes.
        order = np.argsort(variances)
        gaps = np.diff(np.log(variances[order]), prepend=np.inf) > np.log(_GAP)
        likeness[order] = np.cumsum(gaps)
        usuals = np.array([np.median(variances[likeness == each]) for each in np.unique(likeness)])
        variances = np.where(plain, np.maximum(variances, usuals[likeness] / _GAP), variances)
    keys = np.where(plain, 4 * likeness, reading.roles)
    role_totals = np.bincount(reading.roles, variances)[reading.roles]
    role_counts = np.bincount(reading.roles)[reading.roles]
    # Scores share one scale, so a class that never shows counts for little.
    counts_for = 1 / np.where(plain, variances * role_counts, role_totals)
    groups = (keys[:, None] == np.unique(keys)) * counts_for[:, None]
    leniency = _FALLBACK_WEIGHT if reading.fallback else 1.0
    if constant.any():
        means = np.where(constant, 0, means)
        template = None if template is None else np.where(constant, 0, template)
    return _Scales(means, template, groups, leniency * np.sqrt(counts_for), leniency)


def distances(reference: Any, output: Any, rows: int) -> Array:
    """For each sample: squared error, count, sum and sum of squares of the reference.

    Integers and strings are right or wrong. So are values that one side has and the other lacks.
    """
    wanted, got = as_array(reference), as_array(output)
    if wanted.shape != got.shape or wanted.shape[:1] != (rows,):
        rows = 1
    wanted, got = wanted.reshape(rows, wanted.size // rows), got.reshape(rows, got.size // rows)
    shared, count = min(wanted.shape[1], got.shape[1]), max(wanted.shape[1], got.shape[1])
    counts = np.full(rows, float(count))
    if wanted.dtype.kind != "f":
        wrong = (wanted[:, :shared] != got[:, :shared]).sum(axis=1) + count - shared
        return np.stack([wrong, counts, 0 * counts, counts], axis=1)
    wanted, got = (
        np.pad(v.astype(float), [(0, 0), (0, count - v.shape[1])]) for v in (wanted, got)
    )
    masked = ~np.isfinite(wanted)
    wanted[masked] = got[masked] = 0
    error = np.square(wanted - got).sum(axis=1)
    return np.stack([error, counts, wanted.sum(axis=1), np.square(wanted).sum(axis=1)], axis=1)


def relative_error(*groups: Array) -> Interval:
    """The error's norm over that of the reference less its mean, for the worst group.

    Each group has rows of `distances`.
    """

    def of(totals: Array) -> Array:
        error, count, total, squares = totals.T
        spread = squares - total**2 / np.maximum(count, 1)
        return np.sqrt(error / (np.where(spread > 1e-9 * squares, spread, squares) + 1e-30))

    sums = max(groups, key=lambda group: float(of(group.sum(axis=0))))
    generator = np.random.default_rng(0)
    draws = (sums[generator.integers(len(sums), size=len(sums))].sum(axis=0) for _ in range(400))
    low, high = np.percentile(of(np.array(list(draws))), [2.5, 97.5])
    return Interval(float(of(sums.sum(axis=0))), float(low), float(high))
