"""One pass over the original: what layers' inputs are like, and how much their outputs matter."""

import logging
import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.autodiff.trainable import NotDifferentiable
from onnx_musco.calibrate.emphasis import Emphasis, effective_rows, has_tokens, row_weights
from onnx_musco.calibrate.sensitivity import Sensitivity
from onnx_musco.data.dataset import Batch, Dataset
from onnx_musco.events import track
from onnx_musco.factorize.linalg import unfold
from onnx_musco.factorize.whitening import Root, Whitening, diagonal_of, second_moment
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, reads
from onnx_musco.graph.rows import output_rows, patch_rows, pick, positions
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.session import RuntimeFailure, Session

logger = logging.getLogger(__name__)

SAMPLES = 192
_MOST_SAMPLES = 1024
_ROWS = 6144
_SHORT_SAMPLE = 64
_ROWS_SUMMED_AT_ONCE = 1024
SENSITIVITY_RIDGE = 0.1
# If rows weigh this evenly, a backward pass for every sample of the fit is not worth its time.
_EVEN = 0.5
_OUTSTANDING = 8.0
_RECOVERY = 4
_HALF_RECOVERY = 8


def _novelties(reference: Reference) -> dict[str, float]:
    """For each layer, the variance that real inputs have and the samples lack, over their own.

    Generated images have the edges and textures of real ones, but none of their objects. So
    they cover a first layer's inputs well, and a last layer's hardly at all.
    """
    names = [layer.name for layer in find_layers(reference.network)]
    if reference.sample_kind == "real":
        return dict.fromkeys(names, 0.0)
    return {name: 0.02 + 3 * (index / len(names)) ** 3 for index, name in enumerate(names)}


def _lasting_shares(network: Network, refitted: bool) -> dict[str, float]:
    """For each layer, the share of its damage that refitting the layers after it leaves."""
    layers, after = find_layers(network), defaultdict[str, set[str]](set)
    by_result = {layer.result: layer.name for layer in layers}
    for node in reversed(network.nodes):
        later = {by_result[name] for name in node.output if name in by_result}
        later = later.union(*(after[name] for name in node.output))
        for name in reads(node):
            after[name] |= later
    counts = {layer.name: refitted * len(after[layer.result]) for layer in layers}
    return {name: 1 / (1 + _RECOVERY * n / (n + _HALF_RECOVERY)) for name, n in counts.items()}


def _with_novelty(covariance: Array, novelty: float) -> Array:
    extra = novelty * float(np.mean(diagonal_of(np.atleast_1d(covariance))))
    return covariance + (
        extra * np.eye(len(covariance), dtype=np.float32) if covariance.ndim == 2 else extra
    )


class _Covariance:
    """Of rows that come a few at a time, about their mean if `centre` is set."""

    def __init__(self, centre: bool) -> None:
        self._centre = centre
        self._pending: list[Array] = []
        self._sum: Array | float = 0.0
        self.count = 0

    def add(self, rows: Array) -> None:
        self._pending.append(rows)
        self.count += len(rows)
        if sum(map(len, self._pending)) >= _ROWS_SUMMED_AT_ONCE:
            self._flush()

    def value(self) -> Array:
        self._flush()
        return np.asarray(self._sum / max(self.count, 1))

    def _flush(self) -> None:
        if self._pending:
            rows = np.concatenate(self._pending)
            self._sum += second_moment(
                rows - rows.mean(axis=0) if self._centre and len(rows) > 1 else rows
            )
            self._pending = []


class _GroupSurvey:
    def __init__(self, layer: Layer, novelty: float) -> None:
        self._novelty = novelty
        self._patch, self._centre = layer.shape[:0:-1], layer.takes_bias
        self.inputs = _Covariance(layer.takes_bias)
        self.axes = [_Covariance(False) for _ in layer.shape[2:]]
        self.distinct_inputs = 0
        self._gradients, self._distinct_gradients = _Covariance(False), 0

    def add_patches(self, patches: Array, distinct: int) -> None:
        self.distinct_inputs += distinct * len(
            range(0, patches.shape[1], max(patches.shape[1] // 2, 1))
        )
        self.inputs.add(patches[:, :: max(patches.shape[1] // 2, 1)].reshape(-1, patches.shape[2]))
        if patches.shape[1] > 1:
            mean = patches.mean(axis=(0, 1)) if self._centre else 0
            cube = (patches - mean).reshape(-1, *self._patch)
            for axis, covariance in enumerate(reversed(self.axes), start=1):
                covariance.add(unfold(cube, axis).T)

    def add_gradients(self, rows: Array, distinct: int) -> None:
        self._gradients.add(rows)
        self._distinct_gradients += distinct

    def sensitivity(self, outputs: Array | None = None) -> Root | None:
        """Of those `outputs`, or all. None if no gradient came."""
        covariance = _with_novelty(self._gradients.value(), self._novelty / 3)
        if outputs is not None and covariance.ndim:
            covariance = covariance[np.ix_(*[outputs] * covariance.ndim)]
        if not 0 < float(np.abs(covariance).sum()) < np.inf:
            return None
        ridge = SENSITIVITY_RIDGE + len(covariance) / self._distinct_gradients
        return Root.of(covariance / (1 + ridge), ridge)

    def input_roots(self) -> list[Root | None]:
        channels = _with_novelty(self.inputs.value(), self._novelty)
        roots: list[Root | None] = [Root.of(channels, 1e-3 + len(channels) / self.distinct_inputs)]
        for axis in self.axes:
            covariance = axis.value()
            usable = covariance.size > 1 and np.mean(diagonal_of(covariance)) > 0
            roots.append(
                Root.of(covariance / np.mean(diagonal_of(covariance)), 0.01) if usable else None
            )
        return roots


@dataclass(frozen=True)
class DamageMetric:
    """The whitened weight's squared error, times `scale`, predicts the outputs' relative one.

    `scale` is None if no gradient reaches the layer.
    """

    whitening: Whitening
    scale: float | None


class Survey:
    """Layers that share a weight share their statistics.

    By layer name, `positions` has the mean number of rows a sample, and `telling` how many rows
    of equal weight would tell as much. `emphasis` is None where all rows count alike.
    """

    def __init__(self, reference: Reference, layers: Sequence[Layer], scratch: Path) -> None:
        self.novelty, self._lasting = (
            _novelties(reference),
            _lasting_shares(reference.network, reference.sample_kind == "real"),
        )
        by_tie = {
            layer.tie: [
                _GroupSurvey(layer, self.novelty[layer.name]) for _ in range(layer.form.groups)
            ]
            for layer in layers
        }
        self._groups = {layer.name: by_tie[layer.tie] for layer in layers}
        emphasis = Emphasis(reference, layers, scratch)
        # Short samples, as sentences are, have few rows each.
        longest = max(
            (positions(each, reference.tensors[each.result].shape) for each in layers), default=1
        )
        data = reference.data[: SAMPLES if not 1 < longest < _SHORT_SAMPLE else _MOST_SAMPLES]
        rows_each = math.ceil(_ROWS / len(data))
        self.positions, self.telling = (
            defaultdict[str, float](float),
            defaultdict[str, float](float),
        )
        first_token = defaultdict[str, float](float)
        for batch, values, gradients in _passes(reference, data, layers):
            samples = len(batch.members)
            weights = row_weights(layers, gradients, samples)
            emphasis.store(batch.members, weights)
            for layer in layers:
                if not (total := positions(layer, values[layer.result].shape)):
                    continue
                own = weights.get(layer.name)
                # Each layer draws by itself, so a plan's layers get what the whole model's did.
                seed = reference.seed, zlib.crc32(layer.name.encode()), *batch.members
                generator = np.random.default_rng(seed)
                self.positions[layer.name] += total / len(data)
                self.telling[layer.name] += (
                    total if own is None else effective_rows(own).sum()
                ) / len(data)
                if own is not None and has_tokens(layer, values[layer.result].shape):
                    first_token[layer.name] += own[:, 0].sum() / len(data)
                # A matrix has no taps to multiply its rows.
                count = samples * rows_each * (1 if layer.form.window else 3)
                self._add_inputs(layer, values, own, count, generator)
                if (gradient := gradients.get(layer.result)) is not None:
                    self._add_gradient(layer, gradient, samples * rows_each, generator)
        shares = [self.telling[name] / rows for name, rows in self.positions.items() if rows > 1]
        tokens = any(first_token)
        self.emphasis = emphasis if tokens or (shares and np.mean(shares) < _EVEN) else None
        self.class_token = max(first_token.values(), default=0) > _OUTSTANDING

    def metric(self, layer: Layer, group: int) -> DamageMetric:
        survey = self._groups[layer.name][group]
        if not survey.inputs.count:
            return DamageMetric(Whitening([]), None)
        sensitivity = survey.sensitivity()
        scale = self.positions[layer.name] * self._lasting[layer.name] if sensitivity else None
        return DamageMetric(Whitening([sensitivity, *survey.input_roots()]), scale)

    def sensitivity(self, layer: Layer, group: int, outputs: Array | None = None) -> Root | None:
        return self._groups[layer.name][group].sensitivity(outputs)

    def _add_inputs(
        self,
        layer: Layer,
        values: Feed,
        weights: Array | None,
        count: int,
        generator: np.random.Generator,
    ) -> None:
        shape, surveys = values[layer.result].shape, self._groups[layer.name]
        if weights is None:
            picks = pick(positions(layer, shape), count, generator)
        else:
            ends, count = np.cumsum(weights, dtype=float), min(count, weights.size * 3 // 2)
            marks = (np.arange(count) + generator.random(count)) * (ends[-1] / count)
            picks = np.searchsorted(ends, marks, side="right").clip(max=len(ends) - 1)
        patches = patch_rows(layer, values[layer.source], shape, picks)
        for survey, part in zip(surveys, np.split(np.nan_to_num(patches), len(surveys), axis=2)):
            survey.add_patches(part, len(np.unique(picks)))

    def _add_gradient(
        self, layer: Layer, gradient: Array, count: int, generator: np.random.Generator
    ) -> None:
        """A few positions can carry most of the gradient, so they are drawn by their size."""
        surveys, axis = self._groups[layer.name], layer.form.output_axis % gradient.ndim
        sizes = np.square(gradient).sum(axis=axis).ravel().astype(float)
        chances, total = sizes + 1e-300, len(sizes)
        picks, weights = np.arange(total), np.ones(total)
        if total > count and np.isfinite(chances.sum()):
            picks = generator.choice(total, count, p=chances / chances.sum())
            weights = np.sqrt(np.minimum(chances.mean() / chances[picks], 1e30))
        rows = output_rows(layer, gradient, picks) * weights[:, None].astype(np.float32)
        # A row that is drawn again and again tells nothing new.
        distinct = len(np.unique(picks))
        for survey, part in zip(surveys, np.split(rows, len(surveys), axis=1)):
            survey.add_gradients(part, distinct)


def _passes(
    reference: Reference, data: Dataset, layers: Sequence[Layer]
) -> Iterator[tuple[Batch, Feed, Feed]]:
    """Each batch, the layers' inputs and outputs, and the gradients on the outputs."""
    groups = data.groups(reference.gradient_batch_size())
    results = [layer.result for layer in layers]
    tensors = list(dict.fromkeys([*results, *(layer.source for layer in layers)]))
    sensitivity: Sensitivity | None = Sensitivity(reference, results, tensors)
    forward = None
    for batch in track(data.read(groups), "Surveying the layers", len(groups)):
        if sensitivity:
            try:
                yield batch, *sensitivity.measure(batch)
                continue
            except (NotDifferentiable, RuntimeFailure) as error:
                logger.info("layers are weighed without gradients: %s", error)
                sensitivity = None
        forward = forward or Session(reference.network.computing(tensors), reference.device)
        yield batch, forward.run(batch.feed), {}
