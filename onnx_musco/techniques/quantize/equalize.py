"""Scale channels so that they share an 8-bit range well, without changing the float results.

One range serves a whole tensor, so its weak channels get few levels. Multiplying a channel by s,
and dividing the weights that read it, gives it more. Where layers write the channel, they take
the factor in (cross-layer equalization). Before a matrix product, a Mul does (SmoothQuant).
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto
from scipy.cluster.hierarchy import DisjointSet

from onnx_musco.algebra.chain import Chain
from onnx_musco.algebra.methods import DENSE
from onnx_musco.arrays import Array, Feed
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, is_standard
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session
from onnx_musco.techniques.quantize.placement import int8_layers, operands
from onnx_musco.techniques.quantize.scheme import LEVELS, Scheme
from onnx_musco.techniques.quantize.weights import packed

_ELEMENTWISE = ("Add", "LeakyRelu", "Relu")
_POOLS = ("AveragePool", "GlobalAveragePool", "MaxPool")
_STRENGTHS = (0.5, 0.75)
"""At 1 all channels would fill the range, and any that the samples show too weak would clip."""
_WEAKEST = 1 / 64
"""A channel that is silent on the samples may not be on others."""
_WORTH_A_MUL = {True: 4, False: 2}
"""By how much a Mul must divide its layers' error, by whether it runs as a node of its own."""


@dataclass(frozen=True)
class _Channels:
    """Tensors whose channels must be scaled alike. Without `writers`, a Mul has to do it."""

    tensors: list[str]
    writers: list[Layer]
    readers: list[Layer]


def equalized(
    network: Network, int8: Collection[Layer], scheme: Scheme, feeds: Iterable[Feed], device: Device
) -> Network:
    """Layers keep their names. The network must have no records of chains."""
    names = {layer.name for layer in int8}
    groups = [g for g in _groups(network, names) if any(r.name in names for r in g.readers)]
    if not groups:
        return network
    axes = {name: group.readers[0].form.input_axis for group in groups for name in group.tensors}
    statistics = _channel_statistics(network, axes, feeds, device)
    outputs, inputs, multiplied = dict[Layer, Array](), dict[Layer, Array](), dict[str, Array]()
    for group in groups:
        least_gain = 1 if group.writers else _WORTH_A_MUL[scheme.integer_operators]
        if any(scheme.shares_scale(layer.shape) for layer in group.writers):
            factors = _balancing_factors(group)
        else:
            factors = _best_factors(group, names, statistics, least_gain)
        if factors is None:
            continue
        outputs |= dict.fromkeys(group.writers, factors)
        inputs |= dict.fromkeys(group.readers, factors)
        if not group.writers:
            multiplied |= {layer.name: factors for layer in group.readers}
    chains = {
        layer: _scaled(layer, inputs.get(layer), outputs.get(layer)) for layer in outputs | inputs
    }
    return _with_multiplied_inputs(with_chains(network, chains), multiplied)


def _groups(network: Network, int8: Collection[str]) -> Iterator[_Channels]:
    possible = int8_layers(network, last_too=True)
    layers = [layer for layer in possible if len(network.readers[layer.weight_name]) == 1]
    joined = DisjointSet(name for layer in layers for name in (layer.source, layer.result))
    owned = {index for layer in layers for index in layer.nodes}
    passing = {i for i, node in enumerate(network.nodes) if i not in owned and _passes(node)}
    for node in (network.nodes[index] for index in sorted(passing)):
        joined.add(node.output[0])
        for name in operands(node):
            joined.add(name)
            joined.merge(name, node.output[0])
    known = owned | passing
    for members in joined.subsets():
        tensors = sorted(members)
        writers = [layer for layer in layers if layer.result in members]
        readers = [layer for layer in layers if layer.source in members]
        nodes = {network.producers.get(name, -1) for name in tensors}
        nodes.update(index for name in tensors for index in network.readers.get(name, ()))
        layouts = {(layer.shape[0], len(layer.shape)) for layer in writers}
        layouts |= {(layer.shape[1] * layer.form.groups, len(layer.shape)) for layer in readers}
        closed = nodes <= known and members.isdisjoint(network.output_names)
        # A product's channels are last, where a pool would mix them.
        pooled = any(network.nodes[index].op_type in _POOLS for index in nodes & passing)
        if closed and len(layouts) == 1 and writers and (writers[0].form.window or not pooled):
            stored = [name for name in tensors if not network.followed_by(name, "Relu")]
            yield _Channels(stored, writers, readers)
            continue
        products = [layer for layer in readers if not layer.form.window and layer.name in int8]
        for source in dict.fromkeys(layer.source for layer in products):
            yield _Channels([source], [], [layer for layer in products if layer.source == source])


def _passes(node: NodeProto) -> bool:
    """Whether a positive factor on a channel of the inputs comes out on that of the output."""
    return is_standard(node) and node.op_type in (*_ELEMENTWISE, *_POOLS) and len(node.output) == 1


def _channel_statistics(
    network: Network, axes: Mapping[str, int], feeds: Iterable[Feed], device: Device
) -> dict[str, Array]:
    """Each channel's lowest value, highest value and mean square: (3, channels)."""
    session, found = Session(network.computing(axes), device), dict[str, list[Array]]()
    for feed in feeds:
        for name, values in session.run(feed).items():
            if values.size:
                rows = np.moveaxis(values, axes[name], 0).reshape(values.shape[axes[name]], -1)
                squares = np.einsum("ij,ij->i", rows, rows) / rows.shape[1]
                found.setdefault(name, []).append(np.stack([rows.min(1), rows.max(1), squares]))
    return {
        name: np.stack([lows.min(axis=0, initial=0), highs.max(axis=0, initial=0), squares.mean(0)])
        for name, each in found.items()
        for lows, highs, squares in [np.swapaxes(each, 0, 1).astype(float)]
    }


def _balancing_factors(group: _Channels) -> Array | None:
    """Where filters share a scale, weights need the levels more: each side gets half the spread."""
    written = [np.abs(packed(layer.weight())).max(axis=1) for layer in group.writers]
    read = [_Reader.of(layer).peaks.max(axis=1).ravel() for layer in group.readers]
    if not all(peaks.any() for peaks in (*written, *read)):
        return None
    own, reach = (np.max([p / p.max() for p in side], 0).clip(_WEAKEST) for side in (written, read))
    return np.asarray(np.sqrt(reach / own), np.float32)


def _best_factors(
    group: _Channels, int8: Collection[str], statistics: Mapping[str, Array], least_gain: float
) -> Array | None:
    """Those with the least predicted error, or None if the channels are best left alone."""
    seen = [statistics.get(name) for name in group.tensors]
    if not all(each is not None and np.isfinite(each).all() and each[2].any() for each in seen):
        return None
    peaks = [np.abs(statistics[name][:2]).max(axis=0) for name in group.tensors]
    peak = np.max([each / each.max() for each in peaks], axis=0).clip(_WEAKEST)
    readers = [_Reader.of(layer) for layer in group.readers if layer.name in int8]
    reach = np.max([reader.peaks.max(axis=1).ravel() for reader in readers], axis=0)
    if not reach.any():
        return None
    reach = (reach / reach.max()).clip(_WEAKEST)

    def error(factors: Array) -> float:
        spans = [np.ptp(statistics[name][:2] * factors) for name in group.tensors]
        step = math.sqrt(np.mean(np.square(spans))) / 255
        return sum(each.error(step, statistics[each.source][2], factors) for each in readers)

    best = min((reach ** (1 - strength) / peak**strength for strength in _STRENGTHS), key=error)
    gains = error(best) * least_gain < error(np.ones(len(best)))
    return (best / best.min()).astype(np.float32) if gains else None


@dataclass(frozen=True)
class _Reader:
    """`peaks`: (groups, out / groups, in / groups). `squares`: the weights' on each channel."""

    source: str
    peaks: Array
    squares: Array
    taps: int

    @staticmethod
    def of(layer: Layer) -> "_Reader":
        weight = layer.weight().reshape(layer.form.groups, *layer.group_shape[:2], -1)
        squares = np.einsum("goit,goit->gi", weight, weight).ravel()
        return _Reader(layer.source, np.abs(weight).max(axis=3), squares, weight.shape[3])

    def error(self, step: float, energies: Array, factors: Array) -> float:
        """The noise in the output from rounding inputs and weights, relative to the signal."""
        by_group = factors.reshape(len(self.peaks), 1, -1).astype(np.float32)
        steps = (self.peaks / by_group).max(axis=2) / LEVELS
        patches = self.taps * (energies * factors**2).reshape(len(steps), -1).sum(axis=1)
        noise = step**2 * (self.squares @ factors**-2) + patches @ np.square(steps).sum(axis=1)
        return float(noise / (self.squares @ energies or 1))


def _scaled(layer: Layer, inputs: Array | None, outputs: Array | None) -> Chain:
    weight, bias = layer.weight(), layer.bias
    if inputs is not None:
        groups = layer.form.groups
        grouped = weight.reshape(groups, *layer.group_shape[:2], -1)
        weight = (grouped / inputs.reshape(groups, 1, -1, 1)).reshape(layer.shape)
    if outputs is not None:
        weight, bias = (weight.T * outputs).T, None if bias is None else bias * outputs
    return Chain(DENSE, (weight,), bias, layer.form.groups)


def _with_multiplied_inputs(network: Network, factors: Mapping[str, Array]) -> Network:
    """`factors` are by layer. Layers that read one tensor have the same, and share their Mul."""
    g, multiplied = Builder(network), dict[str, str]()
    for node in g.replacing(lambda node: node.name in factors):
        source, g.scope = node.input[0], f"{node.name}/smoothed"
        if source not in multiplied:
            multiplied[source] = g.Mul(source, factors[node.name])
        g.copy(node, [multiplied[source], *node.input[1:]])
    return g.finish()
