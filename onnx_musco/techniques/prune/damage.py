"""The order in which a width's units go, and the damage of removing each number of them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from onnx_musco.algebra.elimination import Reader, eliminate
from onnx_musco.algebra.linalg import TINY, unfold
from onnx_musco.algebra.whitening import Root, Whitening, second_moment
from onnx_musco.arrays import Array
from onnx_musco.calibrate.stats import DamageMetric, LayerStats
from onnx_musco.graph.layer import Layer


def elimination(
    readers: Mapping[Layer, Array], stats: Sequence[LayerStats | None], count: int
) -> tuple[Array, Array]:
    """The units, least needed first, and the damage by how many go. `readers` has their inputs."""
    return eliminate(list(map(_reader, readers, readers.values(), stats)), count)


def _reader(layer: Layer, owned: Array, stats: LayerStats | None) -> Reader:
    metric = stats.metric(0) if stats else DamageMetric(Whitening([]), None)
    outputs, inputs, *kernel = metric.whitening.roots or (None, None)
    ones = np.ones(layer.shape[1], np.float32)
    root = inputs or Root(ones, ones)
    weight = Whitening([outputs, None, *kernel]).apply(layer.weight())
    scale = metric.scale or 1 / (float(np.square(root.apply(weight, 1)).sum()) + TINY)
    inverse = second_moment(root.inverse) if root.inverse.ndim == 2 else np.diag(root.inverse**2)
    return Reader(np.ascontiguousarray(unfold(weight, 1) * math.sqrt(scale)), inverse, owned)
