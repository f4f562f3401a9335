"""How much each row, a pixel or a token, counts in a layer's fit: by its own sample's gradient."""

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.ndimage

from onnx_musco.arrays import Array, Feed
from onnx_musco.calibrate.sensitivity import Sensitivity
from onnx_musco.checkpoint import Saved
from onnx_musco.data.dataset import Batch, Dataset
from onnx_musco.events import track
from onnx_musco.graph.layer import Layer
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.workers import Held, workers

_LEAST_SHARE = 0.15
_LARGEST_NORM = 2.0


def row_weights(layers: Sequence[Layer], gradients: Feed, samples: int) -> dict[str, Array]:
    """Each row's weight, by layer name: (samples, rows a sample), about 1 on average, in float16.

    Padding is told by having no gradient in any layer of its shape, and gets no weight.
    """
    sizes, reached = {}, dict[object, Array]()
    for layer in (layer for layer in layers if layer.result in gradients):
        gradient = gradients[layer.result]
        size = np.square(gradient).sum(axis=layer.form.output_axis).astype(float)
        if size.ndim > 1 and size.size and len(size) % samples == 0 and np.isfinite(size.sum()):
            if layer.form.window:
                size = scipy.ndimage.uniform_filter(size, [1, *[3] * (size.ndim - 1)]).clip(0)
            else:
                reached[size.shape] = reached.get(size.shape, False) | (size > 0)
            sizes[layer.name] = size
    weights = {}
    for name, size in sizes.items():
        real = np.broadcast_to(reached.get(size.shape, True), size.shape).reshape(len(size), -1)
        flat = size.reshape(len(size), -1)
        means = flat.sum(axis=1, keepdims=True) / np.maximum(real.sum(axis=1, keepdims=True), 1)
        own = real * ((1 - _LEAST_SHARE) * flat / (means + 1e-300) + _LEAST_SHARE)
        own = np.where(means > 0, np.minimum(own, 6e4), 1)
        weights[name] = own.reshape(samples, -1).astype(np.float16)
    return weights


@dataclass(frozen=True)
class _Weigher:
    layers: Sequence[Layer]
    sensitivity: Sensitivity

    def weigh(self, batch: Batch) -> tuple[tuple[int, ...], dict[str, Array]]:
        gradients = self.sensitivity.measure(batch)[1]
        return batch.members, row_weights(self.layers, gradients, len(batch.members))


class RowWeights:
    """Each sample's `row_weights`. They cost a backward pass, so they are kept on disk."""

    def __init__(self, reference: Reference, layers: Sequence[Layer], scratch: Path) -> None:
        self._path, self._batch_size = scratch / uuid.uuid4().hex, reference.gradient_batch_size()
        self._path.touch()
        sensitivity = Sensitivity(reference, reference.viewed, [layer.result for layer in layers])
        self._weigher = _Weigher(layers, sensitivity)
        self._places: dict[int, dict[str, tuple[int, int]]] = {}

    def store(self, members: Sequence[int], weights: Mapping[str, Array]) -> None:
        with self._path.open("ab") as file:
            for row, member in enumerate(members):
                self._places[member] = {}
                for name, values in weights.items():
                    self._places[member][name] = file.tell(), values.shape[1]
                    file.write(values[row].tobytes())

    def measure(self, data: Dataset, groups: Sequence[tuple[int, ...]]) -> None:
        """Compute and store the weights of the samples that have none yet."""
        missing = np.array([m for group in groups for m in group if m not in self._places], int)
        if parts := replace(data, indices=missing).groups(self._batch_size):
            weighed = self._held.call(_Weigher.weigh, zip(data.read(parts)))
            for members, weights in track(weighed, "Weighing samples", len(parts)):
                self.store(members, weights)

    def saved(self) -> Saved:
        return Saved(list(self._places.items()), {"weights": np.fromfile(self._path, np.uint8)})

    def restore(self, saved: Saved) -> None:
        self._places = dict(saved.facts)
        saved.arrays["weights"].tofile(self._path)

    @cached_property
    def _held(self) -> Held:
        return workers().hold(self._weigher)

    def of(self, layer: Layer, members: Sequence[int]) -> Array | None:
        places = [self._places[member].get(layer.name) for member in members]
        if not all(places):
            return None
        with self._path.open("rb") as file:
            parts = []
            for start, count in filter(None, places):
                file.seek(start)
                parts.append(np.frombuffer(file.read(2 * count), np.float16))
        return np.concatenate(parts)


def effective_rows(weights: Array) -> Array:
    """Kish's effective sample size of each sample's rows. `weights`: (samples, rows)."""
    weights = weights.astype(float)
    return np.asarray(np.square(weights.sum(axis=1)) / (np.square(weights).sum(axis=1) + 1e-30))


def pick_rows(weights: Array, share: float, generator: np.random.Generator) -> tuple[Array, Array]:
    """About that share of the rows, drawn by weight, and weights that make up for the rest."""
    probabilities = np.minimum(weights * share, 1) if share < 1 else 1.0 * (weights > 0)
    picks = np.flatnonzero(generator.random(len(probabilities)) < probabilities)
    return picks, weights[picks] / probabilities[picks]


def has_tokens(layer: Layer, result: Sequence[int]) -> bool:
    """Whether the layer's output is (samples, tokens, channels)."""
    return layer.form.window is None and len(result) == 3 and layer.form.output_axis % 3 == 2


def outlier_weights(target: Array, added: list[Array]) -> Array:
    """Weights under which no row of a residual sum is far larger than is usual.

    A few tokens there can be a hundred times the others' size, and would be all that a plain fit
    sees. The normalization that follows makes them no more important.
    """
    if not added:
        return np.ones(math.prod(target.shape[:2]))
    sizes = sum(np.einsum("stc,stc->st", each, each, dtype=float) for each in (target, *added))
    limit = _LARGEST_NORM**2 * np.median(sizes) or math.inf
    return 1 / np.maximum(sizes / limit, 1).ravel()
