"""Write a network in INT8, with standard operators that the runtimes fuse as they load it."""

import hashlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.techniques.quantize.grids import Grid, RangesOf, shared_grids
from onnx_musco.techniques.quantize.placement import Placement, breaks_beside_int8, operands
from onnx_musco.techniques.quantize.scheme import Scheme, has_channel_scales
from onnx_musco.techniques.quantize.upsample import repeated, repeats
from onnx_musco.techniques.quantize.weights import SMALLEST_STEP, Rounded, filter_steps, nearest

_LARGEST_BIAS = 2**30
"""In 32 bits, this leaves as much again for the sum of products."""


def with_int8(
    network: Network,
    layers: Collection[Layer],
    scheme: Scheme,
    ranges_of: RangesOf,
    rounded: Mapping[str, Rounded],
) -> Network:
    """`layers` are some of `int8_layers(network)`. `ranges_of` is asked once, for some tensors.

    Layers that are not in `rounded` get the nearest levels.
    """
    placement = Placement.of(network, layers, scheme)
    grids = shared_grids(network, placement, ranges_of)
    writer = _Writer(network, scheme, placement, grids, rounded)
    starts = {layer.nodes[0]: layer for layer in layers}
    replaced = {network.producers[name] for name in placement.bounds}
    replaced.update(index for layer in layers for index in layer.nodes)
    for index, node in enumerate(network.nodes):
        layer, results, writer.scope = starts.get(index), placement.results.get(index), node.name
        if layer and layer.form.window:
            writer.convolution(layer, node, results)
        elif layer:
            writer.matrix_product(layer)
        elif results and index in placement.inner:
            writer.inner(node, results)
        elif index in placement.extremes:
            writer.with_two_readers(node)
        elif index not in replaced:
            first = [writer.fenced(node)] if index in placement.fenced else node.input[:1]
            writer.append(node, [*first, *node.input[1:]], results)
    return writer.finish()


class _Integers(NamedTuple):
    """The names of three tensors, for the values (integers - zero) × step."""

    integers: str
    step: str
    zero: str


class _Writer(Builder):
    def __init__(
        self,
        network: Network,
        scheme: Scheme,
        placement: Placement,
        grids: Mapping[str, Grid],
        rounded: Mapping[str, Rounded],
    ) -> None:
        super().__init__(network, keep_nodes=False)
        self._scheme, self._grids, self._rounded = scheme, grids, rounded
        self._float_gates = placement.float_gates
        self._static: dict[str, _Integers] = {}
        self._dynamic: dict[str, _Integers] = {}
        self._stored: dict[tuple[Any, ...], str] = {}

    def convolution(self, layer: Layer, node: NodeProto, results: list[str] | None) -> None:
        source = self._quantized(layer.source)
        source_step = self.weights[source.step]
        offsets = None if self._scheme.symmetric else layer.bias
        # A filter of tiny weights gets a coarser step, or its bias would overflow.
        least = 0 if offsets is None else np.abs(offsets) / source_step / _LARGEST_BIAS
        weight = self._weight(layer, least)
        bias = list(node.input[2:])
        offsets = offsets if self._scheme.integer_operators else None
        if offsets is not None:
            step = source_step * self.weights[weight.step]
            integers = np.round(offsets / step).astype(np.int32)
            bias = [self._store(f"{layer.name}/bias", integers)]
        if results and self._scheme.integer_operators and not has_channel_scales(self._opset):
            result = self._grid(results[0])
            copy = self.copy(node, [*source, *weight, result.step, result.zero, *bias])
            copy.op_type, copy.output[0] = "QLinearConv", result.integers
            self._publish(results[0], result)
            return
        if offsets is not None:
            steps = self._store(f"{layer.name}/bias/step", step)
            bias = [self.DequantizeLinear(bias[0], steps, **_axis(step, 0))]
        self.append(node, [self._floats(source), self._weight_floats(weight, 0), *bias], results)

    def matrix_product(self, layer: Layer) -> None:
        weight = self._weight(layer)
        if self._scheme.integer_operators:
            source = self._quantized_as_it_runs(layer.source)
            inputs = [source.integers, weight.integers, source.zero, weight.zero]
            sums = self.MatMulInteger(*inputs, name=layer.name)
            product = self.Mul(self.real(sums), self.Mul(source.step, weight.step))
        else:
            inputs = [self._floats(self._quantized(layer.source)), self._weight_floats(weight, 1)]
            product = self.MatMul(*inputs, name=layer.name)
        if layer.bias is not None:
            self.Add(product, self._store(f"{layer.name}/bias", layer.bias))
        self.rename_last(layer.result)

    def inner(self, node: NodeProto, results: list[str]) -> None:
        if self._scheme.integer_operators and (counts := repeats(self.network, node)):
            source = self._quantized(node.input[0])
            integers = repeated(self, source.integers, counts)
            self._publish(results[0], source._replace(integers=integers))
            return
        floats = [self._floats(self._quantized(name)) for name in operands(node)]
        self.append(node, [*floats, *node.input[len(floats) :]], results)

    def fenced(self, node: NodeProto) -> str:
        """The node's input, behind a copy that neither runtime sees through.

        Only if that is flat does it also keep the channels from being moved last.
        """
        source = node.input[0]
        if node.op_type in ("Pad", "Resize"):
            flat = self.Reshape(source, [-1])
            return self.like(self.Max(flat, flat), source)
        return self.Max(source, source) if breaks_beside_int8(node) else self.Sum(source)

    def with_two_readers(self, node: NodeProto) -> None:
        found = self.copy(node).output[0] = self.names.fresh(f"{node.name}/found")
        self.Max(found, found, output=node.output[0])

    def append(self, node: NodeProto, inputs: list[str], results: list[str] | None) -> None:
        """A runtime fuses the node only if nothing reads its outputs before they are rounded."""
        node = self.copy(node, inputs)
        for index, name in enumerate(results or ()):
            node.output[index] = self.names.fresh(f"{name}/unrounded")
            self._publish(name, self._round(node.output[index], self._grid(name)))

    def _publish(self, name: str, rounded: _Integers) -> None:
        self._static[name] = rounded
        if name in self._float_gates:
            # Without the copy, each node of a SiLU would dequantize for itself, and not be fused.
            self.Sum(self._floats(rounded), output=name)
        else:
            self._floats(rounded, output=name)

    def _quantized(self, name: str) -> _Integers:
        # TensorRT wants a pair of nodes for each reader.
        if name not in self._static or self._scheme.symmetric:
            self._static[name] = self._round(name, self._grid(name))
        return self._static[name]

    def _quantized_as_it_runs(self, name: str) -> _Integers:
        if name not in self._dynamic:
            parts = self.node_with_outputs("DynamicQuantizeLinear", 3, name, label=f"{name}/int8")
            self._dynamic[name] = _Integers(*parts)
        return self._dynamic[name]

    def _grid(self, name: str) -> _Integers:
        origin, low, high = self._grids[name]
        if self._scheme.symmetric:
            step, zero = max(max(-low, high) / 127, SMALLEST_STEP), np.array(0, np.int8)
        else:
            step = max((high - low) / 255, SMALLEST_STEP)
            zero = np.array(round(-low / step), np.uint8)
        return _Integers(
            self.names.fresh(f"{name}/int8"),
            self._store(f"{origin}/step", np.array(step, np.float32)),
            self._store(f"{origin}/zero", zero),
        )

    def _round(self, name: str, grid: _Integers) -> _Integers:
        self.QuantizeLinear(name, grid.step, grid.zero, output=grid.integers)
        return grid

    def _floats(self, rounded: _Integers, output: str = "") -> str:
        return self.DequantizeLinear(*rounded, output=output)

    def _weight_floats(self, weight: _Integers, axis: int) -> str:
        steps = self.weights[weight.step]
        if not steps.ndim or has_channel_scales(self._opset):
            return self.DequantizeLinear(*weight, **_axis(steps, axis))
        # The opset has no scale for each channel, but OpenVINO takes this for one.
        trailing = self.weights[weight.integers].ndim - 1 - axis
        levels = self.DequantizeLinear(weight.integers, 1.0)
        return self.Mul(levels, steps.reshape(-1, *[1] * trailing))

    def _weight(self, layer: Layer, least_step: Array | float = 0) -> _Integers:
        rounded = self._rounded.get(layer.name)
        weight = rounded.floats() if rounded else layer.weight()
        step = rounded.steps if rounded else filter_steps(weight, self._scheme)
        step = np.maximum(step, least_step).astype(np.float32)
        if self._scheme.shares_scale(layer.shape):
            step = np.array(step.max())
        integers = nearest(weight, step).integers.T
        is_dynamic = self._scheme.integer_operators and not layer.form.window
        zero = np.zeros(() if is_dynamic else step.shape, np.int8)
        return _Integers(
            self._store(f"{layer.weight_name}/int8", integers.T if layer.form.window else integers),
            self._store(f"{layer.weight_name}/step", step),
            self._store(f"{layer.weight_name}/zero", zero),
        )

    def _store(self, wanted: str, array: Array) -> str:
        """Asked again for the same, as by tied layers, it gives the same name."""
        array = np.array(array, order="C")
        key = (wanted, array.shape, hashlib.sha256(array.data).digest())
        if key not in self._stored:
            self._stored[key] = self.constant(array, wanted)
        return self._stored[key]


def _axis(step: Array, axis: int) -> dict[str, int]:
    return {"axis": axis} if step.ndim else {}
