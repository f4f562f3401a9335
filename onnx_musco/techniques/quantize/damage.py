"""Predict what rounding each layer does to the task, and keep the worst in float."""

import math

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.autodiff.trainable import NotDifferentiable, feed_for
from onnx_musco.calibrate.sensitivity import Sensitivity
from onnx_musco.events import track
from onnx_musco.graph.costs import layer_macs
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import with_records
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import Session
from onnx_musco.techniques.quantize.placement import int8_layers

_SAMPLES = 16
# To win back 1% of the time by a stronger cut adds about this many percent of damage.
_PRICE_OF_TIME = 4.0
# In INT8 MACs: what a MAC takes longer in float, and what it takes to convert a value of a map.
_FLOAT_MAC = 2.0
_CONVERSION = 150.0
# Rounding that makes up for its errors leaves about this share of them.
_AFTER_COMPENSATION = 0.5


def most_hurt(network: Network, reference: Reference, levels: int, caution: float) -> list[str]:
    """The layers whose damage, times `caution`, outweighs the time that INT8 saves them."""
    network = with_records(network, [])
    layers = int8_layers(network)
    damages, present = rounding_damages(network, layers, reference, levels)
    tensors = probe(network, reference.data.sample(0))
    macs = np.array([layer_macs(layer, None, tensors) for layer in layers], float)
    converted = [
        sum(math.prod(tensors[name].shape) for name in (layer.source, layer.result))
        if layer.form.window
        else 0
        for layer in layers
    ]
    shares = (_FLOAT_MAC * macs + _CONVERSION * np.array(converted)) / max(macs.sum(), 1)
    worth = _PRICE_OF_TIME * (present + damages.sum()) * shares
    return [layer.name for layer, hurt in zip(layers, caution * damages > worth) if hurt]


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
