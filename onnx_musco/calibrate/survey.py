"""One pass over the original: what layers' inputs are like, and how much their outputs matter."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.autodiff.trainable import NotDifferentiable
from onnx_musco.calibrate.sensitivity import Sensitivity
from onnx_musco.calibrate.tokens import Emphasis, has_tokens
from onnx_musco.events import track
from onnx_musco.factorize.linalg import unfold
from onnx_musco.factorize.whitening import Root, Whitening, diagonal_of, second_moment
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.rows import output_rows, patch_rows, pick, positions
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.session import RuntimeFailure, Session

logger = logging.getLogger(__name__)

SAMPLES = 192
_ROWS_PER_SAMPLE = 32
_ROWS_SUMMED_AT_ONCE = 512
SENSITIVITY_RIDGE = 0.1


def _novelties(reference: Reference) -> dict[str, float]:
    """For each layer, the variance that real inputs have and the samples lack, over their own.

    Generated images have the edges and textures of real ones, but none of their objects. So
    they cover a first layer's inputs well, and a last layer's hardly at all.
    """
    names = [layer.name for layer in find_layers(reference.network)]
    if reference.sample_kind == "real":
        return dict.fromkeys(names, 0.0)
    return {name: 0.02 + 3 * (index / len(names)) ** 3 for index, name in enumerate(names)}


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
        self._gradients, self._distinct_gradients = _Covariance(False), 0

    def add_patches(self, patches: Array) -> None:
        self.inputs.add(patches[:, :: max(patches.shape[1] // 2, 1)].reshape(-1, patches.shape[2]))
        if patches.shape[1] > 1:
            mean = patches.mean(axis=(0, 1)) if self._centre else 0
            cube = (patches - mean).reshape(-1, *self._patch)
            for axis, covariance in enumerate(reversed(self.axes), start=1):
                covariance.add(unfold(cube, axis).T)

    def add_gradients(self, rows: Array, distinct: int) -> None:
        self._gradients.add(rows)
        self._distinct_gradients += distinct

    def sensitivity(self) -> Root | None:
        """None if no gradient came."""
        covariance = _with_novelty(self._gradients.value(), self._novelty / 3)
        if not 0 < float(np.abs(covariance).sum()) < np.inf:
            return None
        ridge = SENSITIVITY_RIDGE + len(covariance) / self._distinct_gradients
        return Root.of(covariance / (1 + ridge), ridge)

    def input_roots(self) -> list[Root | None]:
        channels = _with_novelty(self.inputs.value(), self._novelty)
        roots: list[Root | None] = [Root.of(channels, 1e-3 + len(channels) / self.inputs.count)]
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
    """Layers that share a weight share their statistics."""

    def __init__(self, reference: Reference, layers: Sequence[Layer]) -> None:
        self.novelty = _novelties(reference)
        by_tie = {
            layer.tie: [
                _GroupSurvey(layer, self.novelty[layer.name]) for _ in range(layer.form.groups)
            ]
            for layer in layers
        }
        self._groups = {layer.name: by_tie[layer.tie] for layer in layers}
        self._positions = {
            layer.name: positions(layer, reference.tensors[layer.result].shape) for layer in layers
        }
        self.emphasis = {layer.name: Emphasis() for layer in layers}
        generator = np.random.default_rng(reference.seed)
        rows_each = _ROWS_PER_SAMPLE * math.ceil(SAMPLES / min(len(reference.data), SAMPLES))
        for samples, values, gradients in _passes(reference, layers):
            for layer in layers:
                if not positions(layer, values[layer.result].shape):
                    continue
                self._add_inputs(layer, values, samples * rows_each, generator)
                if (gradient := gradients.get(layer.result)) is not None:
                    self._add_gradient(layer, gradient, samples * rows_each, generator)

    def metric(self, layer: Layer, group: int) -> DamageMetric:
        survey = self._groups[layer.name][group]
        if not survey.inputs.count:
            return DamageMetric(Whitening([]), None)
        sensitivity = survey.sensitivity()
        scale = self._positions[layer.name] if sensitivity else None
        return DamageMetric(Whitening([sensitivity, *survey.input_roots()]), scale)

    def sensitivity(self, layer: Layer, group: int) -> Root | None:
        return self._groups[layer.name][group].sensitivity()

    def _add_inputs(
        self, layer: Layer, values: Feed, count: int, generator: np.random.Generator
    ) -> None:
        shape, surveys = values[layer.result].shape, self._groups[layer.name]
        picks = pick(positions(layer, shape), count, generator)
        patches = patch_rows(layer, values[layer.source], shape, picks)
        for survey, part in zip(surveys, np.split(np.nan_to_num(patches), len(surveys), axis=2)):
            survey.add_patches(part)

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
        distinct = len(picks)
        if has_tokens(layer, gradient.shape):
            self.emphasis[layer.name].add(sizes.reshape(gradient.shape[:2]))
            # A class token is drawn again and again, and tells nothing new.
            distinct = len(np.unique(picks))
        for survey, part in zip(surveys, np.split(rows, len(surveys), axis=1)):
            survey.add_gradients(part, distinct)


def _passes(reference: Reference, layers: Sequence[Layer]) -> Iterator[tuple[int, Feed, Feed]]:
    """Each batch's size, the layers' inputs and outputs, and the gradients on the outputs."""
    data = reference.data[:SAMPLES]
    groups = data.groups(max(reference.training_batch_size(128) // 8, 1))
    results = [layer.result for layer in layers]
    tensors = list(dict.fromkeys([*results, *(layer.source for layer in layers)]))
    sensitivity: Sensitivity | None = Sensitivity(reference, results, tensors)
    forward = None
    for batch in track(data.read(groups), "Surveying the layers", len(groups)):
        if sensitivity:
            try:
                yield len(batch.members), *sensitivity.measure(batch.feed)
                continue
            except (NotDifferentiable, RuntimeFailure) as error:
                logger.info("layers are weighed without gradients: %s", error)
                sensitivity = None
        forward = forward or Session(reference.network.computing(tensors), reference.device)
        yield len(batch.members), forward.run(batch.feed), {}
