"""Read tensors of unknown meaning as channels, and find the scores among those.

A detector says "nothing here" nearly everywhere. Channels that are nearly always at one extreme
are therefore taken for scores, and the other channels count where a score is high.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.builder import Builder
from onnx_musco.tasks.evidence import Evidence, as_float
from onnx_musco.tasks.nodes import Term, channels_last, mask_weights, root

PLAIN, SCORE, OBJECTNESS, CLASS = range(4)
_BOX_CHANNELS = 4
_RARE_PROBABILITY = 0.02
_RARE_LOGIT = -3.0
_LARGEST_LOGIT = 60.0
_FEWEST_PLACES = 16
_FEW_CHANNELS = 16


@dataclass(frozen=True, eq=False)
class Head:
    """Tensors that have the same channels, at one scale or several.

    `roles` has one of the four above for each channel. Scores are `logits` or probabilities, and
    `flipped` where they are nearly always high. `extent` has each sample's rows times places.
    """

    shapes: dict[str, Shape]
    axis: int | None
    extent: tuple[int, ...]
    mask: str | None
    roles: Array
    logits: Array
    flipped: Array

    @property
    def has_scores(self) -> bool:
        return bool(self.roles.any())


@dataclass(frozen=True, eq=False)
class Reading:
    """A term over (rows, places, channels). One that is a `fallback` stands beside a cleverer
    reading of the same tensors, in case that guess is wrong."""

    term: Term
    roles: Array
    fallback: bool = False


def find_heads(evidence: Evidence, names: Sequence[str]) -> list[Head]:
    heads: list[Head] = []
    for head in sorted((_head(evidence, name) for name in names), key=lambda each: each.extent):
        twin = next((other for other in heads if _same_channels(head, other)), None)
        if twin:
            extent = tuple(map(sum, zip(twin.extent, head.extent)))
            merged = replace(twin, shapes=twin.shapes | head.shapes, extent=extent)
            heads[heads.index(twin)] = merged
        else:
            heads.append(head)
    return heads if any(head.has_scores for head in heads) else [_head(evidence, n) for n in names]


def read_heads(g: Builder, heads: Sequence[Head]) -> list[Reading]:
    joined = [
        g.Concat(*(channels_last(g, n, s, head.axis) for n, s in head.shapes.items()), axis=1)
        for head in heads
    ]
    scores = [_probabilities(g, h, x) if h.has_scores else "" for h, x in zip(heads, joined)]
    readings = []
    for head, x, own in zip(heads, joined, scores):
        mask = mask_weights(g, head.mask)
        beside = [p for other, p in zip(heads, scores) if p and other.extent == head.extent]
        readings.append(Reading(Term(x, mask), 0 * head.roles, fallback=bool(beside)))
        if not beside:
            continue
        presence = _presence(
            g,
            head,
            own or g.Reshape(g.ReduceMax(beside[0], [2]), g.Concat(g.Shape(x, end=2), [1], axis=0)),
        )
        gated = np.isin(head.roles, (PLAIN, CLASS))
        weights = g.Mul(g.Where(gated, g.Sqrt(presence), 1.0), mask)
        values = g.Where(head.roles != PLAIN, root(g, own), x) if own else x
        readings.append(Reading(Term(values, weights), head.roles))
    return readings


def _probabilities(g: Builder, head: Head, x: str) -> str:
    """0 for the channels that are not scores."""
    probabilities = g.Where(head.logits, g.Sigmoid(x), x) if head.logits.any() else x
    probabilities = g.Where(head.flipped, g.Sub(1.0, probabilities), probabilities)
    return g.Where(head.roles != PLAIN, g.Relu(probabilities), 0.0)


def _presence(g: Builder, head: Head, probabilities: str) -> str:
    """For each place and channel, the probability that something is there."""
    anchors = np.flatnonzero(head.roles == OBJECTNESS)
    if len(anchors):
        return g.Gather(probabilities, anchors.repeat(len(head.roles) // len(anchors)), axis=2)
    return g.ReduceMax(probabilities, [2])


def _same_channels(first: Head, second: Head) -> bool:
    (shape,), others = first.shapes.values(), second.shapes.values()
    return (
        all(len(shape) == len(other) > 2 and shape[0] == other[0] for other in others)
        and shape not in others
        and (first.axis, first.mask, len(first.roles)) == (second.axis, None, len(second.roles))
        and np.mean(first.roles == second.roles) > 0.8
    )


def _head(evidence: Evidence, name: str) -> Head:
    axis, values = _channel_axis(evidence, name), evidence.values[name]
    if axis is None:
        rows = np.concatenate([as_float(value).reshape(-1, 1) for value in values])
    else:
        rows = evidence.rows(name, axis)
    extent = tuple(value.size // rows.shape[1] for value in values)
    some = rows[:: len(rows) // 20_000 + 1]
    middle, low, high = np.median(some, axis=0), rows.min(axis=0), rows.max(axis=0)
    # After a ReLU, values are exactly 0, which no probability is.
    bounded = (low >= 0) & (high <= 1) & (low < high) & ((middle > 0) | (high.max() <= 1))
    probabilities = bounded & (np.minimum(middle, 1 - middle) < _RARE_PROBABILITY)
    logits = (middle < _RARE_LOGIT) & (low > -_LARGEST_LOGIT) & (min(extent) >= _FEWEST_PLACES)
    logits &= np.mean(some > 0, axis=0) < 0.05
    roles = np.where(probabilities | logits, SCORE, PLAIN)
    if anchors := _anchors(roles, some, bounded):
        roles = np.full((anchors, len(roles) // anchors), CLASS)
        roles[:, :_BOX_CHANNELS], roles[:, _BOX_CHANNELS] = PLAIN, OBJECTNESS
        roles, probabilities = roles.ravel(), np.zeros_like(probabilities)
        logits = (roles != PLAIN) & ~bounded
    mask = evidence.mask_for(name) if axis != 1 else None
    flipped = probabilities & (middle > 0.5)
    return Head({name: evidence.shape(name)}, axis, extent, mask, roles, logits, flipped)


def _anchors(roles: Array, rows: Array, bounded: Array) -> int:
    """How often the channels repeat as box, objectness and classes; 0 if they don't.

    Class scores that hold only where there is an object are often high where there is none.
    """
    probabilities = np.where(bounded, rows, 1 / (1 + np.exp(-np.clip(rows, -30, 30))))
    for count in range(len(roles) // (_BOX_CHANNELS + 2), 0, -1):
        if len(roles) % count:
            continue
        blocks = roles.reshape(count, -1)
        if blocks[:, _BOX_CHANNELS].all() and not blocks[:, :_BOX_CHANNELS].any():
            classes = probabilities.reshape(len(rows), count, -1)[:, :, _BOX_CHANNELS + 1 :]
            if np.median(classes.max(axis=2)) > 2 * _RARE_PROBABILITY:
                return count
    return 0


def _channel_axis(evidence: Evidence, name: str) -> int | None:
    """The first or the last after the rows: the one whose slices are least like each other."""
    rank = len(evidence.shape(name))
    if rank < 2:
        return None
    usual, other = (1, -1) if rank == 4 else (-1, 1)
    fixed = [axis for axis in (usual, other) if evidence.is_fixed(name, axis)]
    if len(fixed) < 2 or rank == 2:
        return fixed[0] if fixed else None
    shape = evidence.shape(name)
    short, long = sorted(fixed, key=shape.__getitem__)
    if rank == 3 and evidence.mask_for(name):
        return -1
    if shape[short] <= _FEW_CHANNELS and shape[long] > 8 * shape[short] and rank == 3:
        return short

    def explained(axis: int) -> float:
        rows = evidence.rows(name, axis)
        sizes = np.arcsinh(rows[:: rows.size // 2**20 + 1] / (np.median(np.abs(rows[:99])) + 1e-9))
        return float(sizes.mean(axis=0).var() / (sizes.var() + 1e-30) - 1 / len(sizes))

    return other if explained(other) > 2 * explained(usual) + 0.02 else usual
