"""Measure what rounding each layer does to the task, to first order."""

import math
from collections.abc import Mapping

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.autodiff.trainable import NotDifferentiable, feed_for
from onnx_musco.calibrate.sensitivity import Sensitivity
from onnx_musco.events import track
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.session import Session
from onnx_musco.techniques.quantize.equalize import equalized
from onnx_musco.techniques.quantize.placement import int8_layers
from onnx_musco.techniques.quantize.ranges import Range, measure_ranges
from onnx_musco.techniques.quantize.scheme import Scheme
from onnx_musco.techniques.quantize.weights import SMALLEST_STEP, filter_steps

_SAMPLES = 16
# Rounding that makes up for its errors leaves about this share of them.
_AFTER_COMPENSATION = 0.5


def rounding_damages(network: Network, reference: Reference, scheme: Scheme) -> tuple[Array, float]:
    """The view's squared error that each of `int8_layers` would add, and that the network has.

    All are 0 if the model has no gradient graph.
    """
    layers, data = int8_layers(network), reference.data[:_SAMPLES]
    damages, present, original = np.zeros(len(layers)), 0.0, reference.viewed
    if original is None or not layers:
        return damages, present
    batches = list(data.batches(1))
    feeds = [batch.feed for batch in batches]
    network = equalized(network, layers, scheme, feeds, reference.device)
    layers = int8_layers(network)
    try:
        viewed = reference.view.on(network)
    except NotDifferentiable:
        return damages, present
    rounded = {layer: _rounded_tensors(network, layer, scheme) for layer in layers}
    names = list(dict.fromkeys(name for each in rounded.values() for name in each))
    static = (each for each in layers if each.form.window or not scheme.integer_operators)
    fixed = dict.fromkeys(name for layer in static for name in rounded[layer])
    ranges = measure_ranges(network, fixed, feeds, reference.device)
    tensors = list(dict.fromkeys([*names, *(layer.result for layer in layers)]))
    compared = [term.values for term in viewed.terms]
    sensitivity = Sensitivity(reference, viewed, tensors, [*names, *compared])
    teacher = Session(original.network, reference.device)
    steps = {layer: filter_steps(layer.weight(), scheme) for layer in layers}
    for batch in track(batches, "Predicting the harm of INT8", len(data)):
        values, gradients = sensitivity.measure(batch)
        if not values:
            break
        for index, layer in enumerate(layers):
            if layer.result in gradients and values[layer.source].size:
                own = {name: ranges.get(name) for name in rounded[layer] if name in gradients}
                damages[index] += _of_activations(layer, own, values, gradients)
                damages[index] += _of_weights(layer, steps[layer], values, gradients)
        wanted = teacher.run(feed_for(original.network, batch.feed))
        for term in viewed.terms:
            error = wanted[term.weights] * (values[term.values] - wanted[term.values])
            present += float(np.square(error).sum())
    return np.nan_to_num(damages) / len(data), present / len(data)


def _rounded_tensors(network: Network, layer: Layer, scheme: Scheme) -> list[str]:
    if not (layer.form.window and scheme.integer_operators):
        return [layer.source]
    relu = network.followed_by(layer.result, "Relu")
    return [layer.source, relu.output[0] if relu else layer.result]


def _of_activations(
    layer: Layer, ranges: Mapping[str, Range | None], values: Feed, gradients: Feed
) -> float:
    """The real errors, which add up within a channel where its values are alike or clipped."""
    total = 0.0
    for name, fixed in ranges.items():
        exact = values[name]
        low, high = fixed or (exact.min(initial=0), exact.max(initial=0))
        step = max((high - low) / 255, SMALLEST_STEP)
        effects = (np.rint(exact.clip(low, high) / step) * step - exact) * gradients[name]
        by_channel = np.moveaxis(effects, layer.form.input_axis, 0)
        total += np.square(by_channel.reshape(len(by_channel), -1).sum(axis=1)).sum()
    return float(total)


def _of_weights(layer: Layer, steps: Array, values: Feed, gradients: Feed) -> float:
    """Taken as independent noise, of a twelfth of the step's square."""
    by_output = np.moveaxis(np.square(gradients[layer.result]), layer.form.output_axis, 0)
    patch = np.square(values[layer.source]).mean() * math.prod(layer.shape[1:])
    noise = patch * np.square(steps) @ by_output.reshape(len(steps), -1).sum(axis=1)
    return float(_AFTER_COMPENSATION * noise) / 12
