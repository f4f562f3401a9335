"""Collect the sums behind the calibration statistics, from one shard of the samples."""

import copy
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from onnx_musco.algebra.linalg import unfold
from onnx_musco.algebra.scatter import Scatter
from onnx_musco.arrays import Array, Feed
from onnx_musco.calibrate.row_weights import effective_rows, has_tokens, row_weights
from onnx_musco.calibrate.sensitivity import Sensitivity
from onnx_musco.data.dataset import Batch
from onnx_musco.data.shard import Shard
from onnx_musco.events import track
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.rows import output_rows, patch_rows, pick, positions
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.session import Session

_ROWS = 6144


class GroupSums:
    """Scatter matrices of one group of a layer: input channels, kernel axes, and gradients."""

    def __init__(self, layer: Layer) -> None:
        self._patch, self._centre = layer.shape[:0:-1], layer.takes_bias
        self.inputs, self.gradients = Scatter(layer.takes_bias), Scatter(False)
        self.axes = [Scatter(False) for _ in layer.shape[2:]]

    @property
    def scatters(self) -> list[Scatter]:
        return [self.inputs, self.gradients, *self.axes]

    def add_patches(self, patches: Array, distinct: int) -> None:
        taps = patches[:, :: max(patches.shape[1] // 2, 1)]
        self.inputs.add(taps.reshape(-1, patches.shape[2]), distinct * taps.shape[1])
        if patches.shape[1] > 1:
            mean = patches.mean(axis=(0, 1)) if self._centre else 0
            cube = (patches - mean).reshape(-1, *self._patch)
            for axis, scatter in enumerate(reversed(self.axes), start=1):
                scatter.add(unfold(cube, axis).T, distinct)


@dataclass
class Sums:
    """`groups` and `rows` are by layer name; layers that share a weight share their groups.

    `rows` sums three figures over the samples: their rows, their effective rows, and the weight
    of the first token. `weights` are the batches' `row_weights`.
    """

    groups: dict[str, list[GroupSums]]
    rows: dict[str, Array]
    weights: list[tuple[tuple[int, ...], dict[str, Array]]] = field(default_factory=list)

    @staticmethod
    def of(layers: Sequence[Layer]) -> "Sums":
        by_tie = {each.tie: [GroupSums(each) for _ in range(each.form.groups)] for each in layers}
        groups = {layer.name: by_tie[layer.tie] for layer in layers}
        return Sums(groups, {name: np.zeros(3) for name in groups})

    @property
    def scatters(self) -> list[Scatter]:
        distinct = dict.fromkeys(group for groups in self.groups.values() for group in groups)
        return [scatter for group in distinct for scatter in group.scatters]

    def merge(self, other: "Sums") -> "Sums":
        for mine, theirs in zip(self.scatters, other.scatters):
            mine.merge(theirs)
        rows = {name: own + other.rows[name] for name, own in self.rows.items()}
        return Sums(self.groups, rows, self.weights + other.weights)


class StatsCollector:
    def __init__(self, reference: Reference, layers: Sequence[Layer], samples: int) -> None:
        """`samples` counts those of all shards."""
        self._layers, self._rows_each = layers, math.ceil(_ROWS / samples)
        self._device, self._seed = reference.device, reference.seed
        results = [layer.result for layer in layers]
        tensors = list(dict.fromkeys([*results, *(layer.source for layer in layers)]))
        self._sensitivity = Sensitivity(reference, reference.viewed, results, tensors)
        self._empty = Sums.of(layers)
        self._forward = reference.network.computing(tensors)

    def gather(self, shard: Shard) -> Sums:
        sums = copy.deepcopy(self._empty)
        for batch, values, gradients in self._passes(shard):
            weights = row_weights(self._layers, gradients, len(batch.members))
            sums.weights.append((batch.members, weights))
            for layer in self._layers:
                shape, own = values[layer.result].shape, weights.get(layer.name)
                if not (total := positions(layer, shape)):
                    continue
                if own is None:
                    sums.rows[layer.name] += total, total, 0
                else:
                    first = own[:, 0].sum(dtype=float) if has_tokens(layer, shape) else 0
                    sums.rows[layer.name] += total, effective_rows(own).sum(), first
                # Each layer draws by itself, so a plan's layers get what the whole model's did.
                seed = self._seed, zlib.crc32(layer.name.encode()), *batch.members
                generator, groups = np.random.default_rng(seed), sums.groups[layer.name]
                count = len(batch.members) * self._rows_each
                # A matrix has no taps to multiply its rows.
                picks = _draw(total, own, count * (1 if layer.form.window else 3), generator)
                patches = np.nan_to_num(patch_rows(layer, values[layer.source], shape, picks))
                for group, part in zip(groups, np.split(patches, len(groups), axis=2)):
                    group.add_patches(part, len(np.unique(picks)))
                if layer.result in gradients:
                    _add_gradient(layer, groups, gradients[layer.result], count, generator)
        for scatter in sums.scatters:
            scatter.flush()
        return sums

    def _passes(self, shard: Shard) -> Iterator[tuple[Batch, Feed, Feed]]:
        """Each batch, the layers' inputs and outputs, and the gradients on the outputs."""
        forward = None
        for batch in track(shard.batches(), "Surveying the layers", len(shard.groups)):
            values, gradients = self._sensitivity.measure(batch)
            if not values:
                forward = forward or Session(self._forward, self._device)
                values = forward.run(batch.feed)
            yield batch, values, gradients


def _draw(total: int, weights: Array | None, count: int, generator: np.random.Generator) -> Array:
    if weights is None:
        return pick(total, count, generator)
    ends, count = np.cumsum(weights, dtype=float), min(count, weights.size * 3 // 2)
    marks = (np.arange(count) + generator.random(count)) * (ends[-1] / count)
    return np.searchsorted(ends, marks, side="right").clip(max=len(ends) - 1)


def _add_gradient(
    layer: Layer,
    groups: Sequence[GroupSums],
    gradient: Array,
    count: int,
    generator: np.random.Generator,
) -> None:
    """A few positions can carry most of the gradient, so they are drawn by their size."""
    sizes = np.square(gradient).sum(axis=layer.form.output_axis).ravel().astype(float)
    sizes, total = sizes + 1e-300, len(sizes)
    picks, weights = np.arange(total), np.ones(total)
    if total > count and np.isfinite(sizes.sum()):
        picks = generator.choice(total, count, p=sizes / sizes.sum())
        weights = np.sqrt(np.minimum(sizes.mean() / sizes[picks], 1e30))
    rows = output_rows(layer, gradient, picks) * weights[:, None].astype(np.float32)
    for group, part in zip(groups, np.split(rows, len(groups), axis=1)):
        group.gradients.add(part, len(np.unique(picks)))
