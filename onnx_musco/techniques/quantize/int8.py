"""From a float network to the INT8 one that is written."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.errors import InputError
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import without_records
from onnx_musco.graph.tables import Lookup, find_tables, with_lookups
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.providers import Device
from onnx_musco.techniques.quantize.equalize import equalized
from onnx_musco.techniques.quantize.placement import int8_layers
from onnx_musco.techniques.quantize.ranges import measure_ranges
from onnx_musco.techniques.quantize.rewrite import with_int8
from onnx_musco.techniques.quantize.rounding import rounded_weights
from onnx_musco.techniques.quantize.scheme import Scheme
from onnx_musco.techniques.quantize.weights import filter_steps, nearest

_OLDEST_OPSET = 11
_SAMPLES = (32, 128)
_INPUT_VALUES = 2**23
"""A large sample tells more than a small one, so fewer are taken, within `_SAMPLES`."""


def require_quantizable(network: Network) -> None:
    if network.opset < _OLDEST_OPSET:
        raise InputError(
            f"--quantize needs opset {_OLDEST_OPSET}, but the model has {network.opset}; "
            "raise it with onnx.version_converter"
        )
    if not any(each.dtype == np.float32 and each.ndim > 1 for each in network.weights.values()):
        raise InputError("--quantize needs a model with float32 weights; drop it")


def in_int8(
    network: Network, reference: Reference, scheme: Scheme, keep_float: Collection[str] = ()
) -> Network:
    """As `quantize`, on the reference's samples."""
    size = sum(array.size for array in reference.data.sample(0).values())
    count = int(np.clip(_INPUT_VALUES // max(size, 1), *_SAMPLES))
    feeds = [batch.feed for batch in reference.data[:count].batches(1)]
    fit = reference.sample_kind == "real"
    return quantize(network, feeds, scheme, reference.device, keep_float, fit)


def quantize(
    network: Network,
    feeds: Sequence[Feed],
    scheme: Scheme,
    device: Device,
    keep_float: Collection[str] = (),
    fit: bool = False,
) -> Network:
    """The network in INT8, with the ranges that `feeds` have on `device`.

    With `fit`, channels are equalized and weights rounded to suit them, which needs real samples.
    """
    network = without_records(network)
    if fit:
        # The ranges come from more samples, and so allow for peaks that these lack.
        network = equalized(network, int8_layers(network, keep_float), scheme, feeds[::2], device)
    if scheme.integer_operators:
        network = _with_padded_channels(network, int8_layers(network, keep_float))
    layers = int8_layers(network, keep_float)
    rounded = rounded_weights(network, layers, scheme, feeds, device) if fit else {}
    ranges_of = partial(measure_ranges, network, feeds=feeds, device=device)
    return with_int8(network, layers, scheme, ranges_of, rounded)


def for_timing(network: Network, scheme: Scheme, whole: bool = True) -> Network:
    """As fast as the real thing, with made-up ranges.

    Unless it is a `whole` model, its last convolutions are in INT8 too.
    """
    network = without_records(network)
    if whole and scheme.integer_operators:
        network = _with_padded_channels(network, int8_layers(network))
    layers = int8_layers(network, last_too=not whole)
    return with_int8(network, layers, scheme, lambda names: dict.fromkeys(names, (-4.0, 4.0)), {})


def _with_padded_channels(network: Network, layers: Collection[Layer]) -> Network:
    """The fast INT8 convolutions read four channels at a time, so images get a fourth, of zeros."""
    g = Builder(network)
    on_images = {e.name for e in layers if e.form.window and (e.form.groups, e.shape[1]) == (1, 3)}
    for node in g.replacing(lambda node: node.name in on_images):
        g.scope, weight = f"{node.name}/padded", g.weights[node.input[1]]
        pads = np.zeros((2, weight.ndim), np.int64)
        pads[1, 1] = 1
        g.copy(node, [g.Pad(node.input[0], pads.ravel()), np.pad(weight, pads.T), *node.input[2:]])
    return g.finish()


def with_int8_tables(network: Network, scheme: Scheme, keep_float: tuple[str, ...]) -> Network:
    """Embedding tables get a step for each row, and rows become floats as they are read."""
    # TensorRT takes 8-bit constants only before a DequantizeLinear, so its tables stay float.
    names = [] if scheme.symmetric else [n for n in find_tables(network) if n not in keep_float]
    return with_lookups(network, {n: partial(_table, n) for n in names}) if names else network


def _table(name: str, g: Builder) -> Lookup:
    rounded = nearest(g.weights[name], filter_steps(g.weights[name], Scheme()))
    integers = g.constant(np.ascontiguousarray(rounded.integers), f"{name}/int8")
    steps = g.constant(rounded.steps[:, None], f"{name}/step")
    return lambda rows: g.Mul(g.real(g.Gather(integers, rows)), g.Gather(steps, rows))
