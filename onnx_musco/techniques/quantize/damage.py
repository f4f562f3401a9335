"""Predict what rounding each layer does to the task."""

import math

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.autodiff.trainable import NotDifferentiable, feed_for
from onnx_musco.calibrate.sensitivity import Sensitivity
from onnx_musco.events import track
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.session import Session

_SAMPLES = 16
# Rounding that makes up for its errors leaves about this share of them.
_AFTER_COMPENSATION = 0.5


def rounding_damages(
    network: Network, layers: list[Layer], reference: Reference, levels: int
) -> tuple[Array, float]:
    """The view's squared error that each layer would add, and that which the network has.

    All are 0 if the model has no gradient graph.
    """
    damages, present, original = np.zeros(len(layers)), 0.0, reference.viewed
    try:
        viewed = reference.view.on(network)
    except NotDifferentiable:
        return damages, present
    if original is None or not layers:
        return damages, present
    tensors = list(dict.fromkeys(name for each in layers for name in (each.source, each.result)))
    compared = [term.values for term in viewed.terms]
    sensitivity = Sensitivity(reference, viewed, tensors, [*tensors, *compared])
    teacher, data = Session(original.network, reference.device), reference.data[:_SAMPLES]
    for batch in track(data.batches(1), "Weighing the rounding", len(data)):
        values, gradients = sensitivity.measure(batch)
        if not values:
            break
        damages += [_damage(layer, values, gradients, levels) for layer in layers]
        wanted = teacher.run(feed_for(original.network, batch.feed))
        for term in viewed.terms:
            error = wanted[term.weights] * (values[term.values] - wanted[term.values])
            present += float(np.square(error).sum())
    return np.nan_to_num(damages) / len(data), present / len(data)


def _damage(layer: Layer, values: Feed, gradients: Feed, levels: int) -> float:
    """Rounding adds independent noise, of a twelfth of its step's square."""
    if layer.result not in gradients or not values[layer.source].size:
        return 0.0
    rounded = [layer.source, layer.result] if layer.form.window else [layer.source]
    total = sum(
        (np.ptp(values[name]) / 255) ** 2 * np.square(gradients[name]).sum()
        for name in rounded
        if name in gradients
    )
    by_output = np.moveaxis(np.square(gradients[layer.result]), layer.form.output_axis, 0)
    steps = np.abs(layer.weight()).reshape(layer.shape[0], -1).max(axis=1) / levels
    patch = np.square(values[layer.source]).mean() * math.prod(layer.shape[1:])
    of_weights = patch * np.square(steps) @ by_output.reshape(len(steps), -1).sum(axis=1)
    return float(total + _AFTER_COMPENSATION * of_weights) / 12
