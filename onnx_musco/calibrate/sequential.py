"""The statistics for each layer in turn: the compressed model's inputs, the original's outputs."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.calibrate.emphasis import Emphasis, has_tokens, pick_rows, tamed
from onnx_musco.calibrate.stream import Stream
from onnx_musco.calibrate.survey import Survey
from onnx_musco.data.varied import with_variations
from onnx_musco.errors import MuscoError
from onnx_musco.events import track
from onnx_musco.factorize.chain import Chain
from onnx_musco.factorize.covariance import PatchMoments, max_rows
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.rewrite import ChainWriter
from onnx_musco.graph.rows import output_rows, patch_rows, positions
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.resources import free_bytes

ROWS_PER_VALUE = 14
MIN_ROWS = 32_768
# The rows of one sample are alike, so only so many of them tell something new.
_USEFUL_ROWS = (16, 128)
_MOST_ROUNDS = 3
_LARGEST_UNEVEN_BATCH = 32
MAX_SAMPLES = 4096
_MAX_DISK_BYTES = 12 * 2**30
_SUMMED_AT_ONCE = 2**24


Kept = Mapping[str, tuple[int, Array]]
"""For each narrowed tensor, an axis, and the original's indices along it that are left."""


@dataclass(frozen=True)
class _Effort:
    batches: int
    share: float


class Calibration:
    """Early layers have many positions a sample and few values to estimate, and late layers
    the reverse. So batches join as they are needed, and large activations stay few."""

    def __init__(
        self,
        reference: Reference,
        student: Network,
        layers: Sequence[Layer],
        survey: Survey,
        kept: Kept,
        folder: Path,
    ) -> None:
        self._reference, self._network, self._tensors = reference, student, reference.tensors
        self._survey, self._kept = survey, kept
        original, device = reference.network, reference.device
        self._teacher = Stream(original, find_layers(original), self._tensors, device, folder)
        self._student = Stream(student, layers, self._tensors, device, folder)
        self._writer = ChainWriter(student, layers)
        rounds = min(_MOST_ROUNDS, math.ceil(MIN_ROWS / _USEFUL_ROWS[1] * 2 / len(reference.data)))
        self._data = with_variations(reference.data, rounds, reference.seed)[:MAX_SAMPLES]
        # Batches are of one length, so large ones would show only a few lengths.
        size = reference.batch_size()
        self._groups = self._data.groups(
            size if self._data.is_uniform() else min(size, _LARGEST_UNEVEN_BATCH)
        )
        self._live_bytes = self._teacher.live_bytes() + self._student.live_bytes()
        self._disk = min(_MAX_DISK_BYTES, free_bytes(folder) / 2)
        self._joined, self._ceiling = 0, len(self._groups)

    def in_order(self, layers: Sequence[Layer]) -> list[Layer]:
        return sorted(layers, key=lambda layer: self._student.position(layer.result))

    def accept(self, layer: Layer, chain: Chain) -> None:
        self._student.substitute(layer, self._writer.nodes(layer, chain), self._writer.weights)

    def skip(self, layer: Layer) -> None:
        """Move as `moments` would, so that a resumed run sees the very same numbers later."""
        effort = self._effort(layer)
        self._emphasis(layer, effort)
        for _ in self._activations(layer, effort):
            pass

    def moments(self, layer: Layer) -> list[PatchMoments]:
        """One for each group."""
        groups = layer.form.groups
        tokens = self._survey.class_token and has_tokens(layer, self._tensors[layer.result].shape)
        moments = [PatchMoments(layer.group_shape, layer.takes_bias, tokens) for _ in range(groups)]
        for patches, outputs, weights in self._blocks(layer):
            if not (np.isfinite(patches.sum()) and np.isfinite(outputs.sum())):
                raise MuscoError(
                    f"values at layer {layer.name!r} are not finite; check the data's scale"
                )
            parts = zip(np.split(patches, groups, axis=2), np.split(outputs, groups, axis=1))
            for each, (own_patches, own_outputs) in zip(moments, parts):
                each.add(own_patches.reshape(len(patches), -1), own_outputs, weights)
        return moments

    def _blocks(self, layer: Layer) -> Iterator[list[Array]]:
        """Patches, the outputs wanted for them, and their weights."""
        effort = self._effort(layer)
        generator = np.random.default_rng(
            [self._reference.seed, self._student.position(layer.result)]
        )
        pending: list[tuple[Array, Array, Array]] = []
        emphasis = self._emphasis(layer, effort)
        for (source, target, shortcuts), members in zip(
            self._activations(layer, effort), self._groups
        ):
            if not (total := positions(layer, target.shape)):
                continue
            own = emphasis.of(layer, members) if emphasis else None
            picks, weights = pick_rows(
                np.ones(total) if own is None else own, effort.share, generator
            )
            if has_tokens(layer, target.shape):
                weights *= tamed(target, shortcuts)[picks]
            if not len(picks):
                continue
            patches = patch_rows(layer, source, target.shape, picks)
            pending.append((patches, output_rows(layer, target, picks), weights))
            if sum(part.size for parts in pending for part in parts[:2]) >= _SUMMED_AT_ONCE:
                yield _joined(pending)
                pending = []
        if pending:
            yield _joined(pending)

    def _emphasis(self, layer: Layer, effort: _Effort) -> Emphasis | None:
        emphasis = self._survey.emphasis if self._survey.positions[layer.name] > 1 else None
        if emphasis:
            emphasis.measure(self._data, self._groups[: effort.batches])
        return emphasis

    def _effort(self, layer: Layer) -> _Effort:
        width = math.prod(layer.shape[1:])
        rows = max_rows(width) or max(ROWS_PER_VALUE * width, MIN_ROWS)
        per_batch = len(self._data) / len(self._groups)
        each = max(self._survey.positions[layer.name], 1)
        useful = (
            np.clip(self._survey.telling[layer.name], *_USEFUL_ROWS)
            if self._survey.emphasis
            else _USEFUL_ROWS[1]
        )
        wanted = math.ceil(rows / min(each, useful) / per_batch)
        position = self._student.position(layer.result)
        needed = max(self._live_bytes[position : position + 2].max(), 1) * per_batch
        affordable = max(int(self._disk / needed), 1)
        if affordable < self._joined:
            # Batches that leave never come back, or time would grow faster than depth.
            self._ceiling = affordable
        batches = min(max(wanted, self._joined), affordable, self._ceiling)
        return _Effort(batches, min(rows / (batches * per_batch * each), 1))

    def _activations(
        self, layer: Layer, effort: _Effort
    ) -> Iterator[tuple[Array, Array, list[Array]]]:
        """The layer's input, the output wanted, and both models' values of what is added."""
        for batch in range(effort.batches, self._joined):
            self._teacher.forget(batch)
            self._student.forget(batch)
        self._teacher.aim(self._teacher.position(layer.result) + 1)
        self._student.aim(self._student.position(layer.result))
        shortcuts = self._shortcuts(layer)
        # For a transformer's small head, this can take longer than all other layers together.
        new = self._groups[self._joined : effort.batches]
        joining = (batch.feed for batch in track(self._data.read(new), "Adding samples", len(new)))
        feeds = itertools.chain([None] * min(self._joined, effort.batches), joining)
        self._joined = effort.batches
        for batch, feed in enumerate(feeds):
            wanted = self._teacher.advance(batch, feed, [layer.result, *shortcuts])
            got = self._student.advance(batch, feed, [layer.source, *shortcuts])
            for name in wanted.keys() & self._kept.keys():
                wanted[name] = wanted[name].take(self._kept[name][1], self._kept[name][0])
            target, added = wanted[layer.result], []
            for name in shortcuts:
                if wanted[name].shape == target.shape:
                    target = target + (wanted[name] - got[name])
                    added += [wanted[name], got[name]]
            yield got[layer.source], target, added

    def _shortcuts(self, layer: Layer) -> list[str]:
        """What is added to the layer's output and known already. The layer corrects its error."""
        here, terms = self._student.position(layer.result), self._network.added_to(layer.result)
        return [name for name in terms if 0 <= self._student.position(name) < here]


def _joined(parts: Sequence[Sequence[Array]]) -> list[Array]:
    return [np.concatenate(alike, dtype=np.float32) for alike in zip(*parts)]
