"""Predict what each candidate would do to the model's outputs."""

from collections.abc import Sequence

import numpy as np

from onnx_musco.algebra.chain import Choice
from onnx_musco.algebra.linalg import TINY, dot
from onnx_musco.algebra.methods import METHODS
from onnx_musco.algebra.whitening import Whitening
from onnx_musco.arrays import Array
from onnx_musco.calibrate.stats import DamageMetric, LayerStats
from onnx_musco.graph.layer import Layer


def damages(layer: Layer, choices: Sequence[Choice], stats: LayerStats | None) -> Array:
    """The outputs' relative squared error. Without gradients, the layer's own stands in."""
    total, groups = np.zeros(len(choices)), layer.form.groups
    for group, weight in enumerate(np.split(layer.weight(), groups)):
        metric = stats.metric(group) if stats else DamageMetric(Whitening([]), None)
        white = metric.whitening.apply(weight)
        peak = float(np.abs(white).max()) or 1.0
        white = white / peak
        scale = metric.scale * peak**2 if metric.scale else 1 / (groups * dot(white, white) + TINY)
        for method in dict.fromkeys(choice.method for choice in choices):
            own = [index for index, choice in enumerate(choices) if choice.method == method]
            errors = METHODS[method].errors(white, [choices[index].ranks for index in own])
            total[own] += scale * np.maximum(errors, 0)
    return total
