"""Which layers, and which nodes between them, run in INT8."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto

from onnx_musco.graph.axes import RESHAPES
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, attributes, is_standard
from onnx_musco.graph.records import without_records
from onnx_musco.techniques.quantize.ranges import Range
from onnx_musco.techniques.quantize.scheme import Scheme

MOVERS = (*RESHAPES, "Identity", "MaxPool", "Resize", "Slice", "Split", "Transpose")
"""Their outputs lie within their input's range, so they keep its scale."""
_JOINS = ("Add", "Concat", "Mul")
_FUNCTIONS = ("AveragePool", "Clip", "GlobalAveragePool", "LeakyRelu", "Relu", "Sigmoid")
OPERATORS = (*MOVERS, *_JOINS, *_FUNCTIONS)
_CONDITIONS: dict[str, Callable[[Mapping[str, Any]], bool]] = {
    # The integer kernel knows no dilations, and miscounts a window that hangs over the edge.
    # With a stride of 1 it is slower than the float one.
    "AveragePool": lambda given: (
        "dilations" not in given
        and not given.get("ceil_mode")
        and max(given.get("strides") or [1]) > 1
    ),
    # Interpolated integers are truncated or overshoot, and a fill value is not scaled.
    "Resize": lambda given: (
        given.get("mode", "nearest") == "nearest"
        and given.get("coordinate_transformation_mode") != "tf_crop_and_resize"
    ),
}
"""The attributes with which an operator's integer kernel is right and fast."""
_EXTREMES = ("GlobalMaxPool", "ReduceMax", "ReduceMin")
_AUTO_QUANTIZED = ("AveragePool", "Conv", "ConvTranspose", "Gemm")
"""Between 8-bit tensors, ONNX Runtime runs these on integers unasked, rounding any weights."""


def int8_layers(
    network: Network, keep_float: Collection[str] = (), last_too: bool = False
) -> list[Layer]:
    """Each stage of a chain is a layer here, with a name of its own.

    The last convolutions stay float: in 8 bits, scores tie, and boxes swamp scores. A last matrix
    product need not, since it gives floats from 8-bit inputs.
    """
    products = (node for node in network.nodes if node.op_type in ("Conv", "Gemm", "MatMul"))
    inner = network.computing(name for node in products for name in node.input).producers
    return [
        layer
        for layer in find_layers(without_records(network))
        if layer.form.dtype == np.float32
        and layer.name not in keep_float
        and not (layer.form.weight_on_left or layer.form.transposed_input)
        and layer.form.op_type != "ConvTranspose"
        and (layer.form.window is None or last_too or layer.result in inner)
    ]


def operands(node: NodeProto) -> list[str]:
    """The inputs that hold activations, and not bounds, shapes or weights."""
    return list(node.input if node.op_type in _JOINS else node.input[:1])


@dataclass(frozen=True)
class Placement:
    """Where a network is rounded. Nodes are given by their indices."""

    tensors: list[str]
    """All that get a fixed range."""
    inner: list[int]
    """The nodes between layers that read integers, in order."""
    results: dict[int, list[str]]
    """The 8-bit tensors that each node writes."""
    bounds: dict[str, Range]
    """Of the tensors whose range does the job of the ReLU that wrote them."""
    fenced: set[int]
    """Float nodes that the runtime must be kept from changing."""
    float_gates: set[str]
    """Tensors that a float Sigmoid reads."""
    extremes: set[int]
    """Maxima and minima, which OpenVINO gets wrong if it can fuse a rounding into them."""

    @staticmethod
    def of(network: Network, layers: Collection[Layer], scheme: Scheme) -> "Placement":
        convolutions = [layer for layer in layers if layer.form.window and not scheme.symmetric]
        inner, bounds = _between(network, convolutions), dict[str, Range]()
        if scheme.integer_operators:
            results, bounds = _rounded_results(network, inner | {c.nodes[0] for c in convolutions})
        else:
            inner, results = _rounded_sources(network, inner, convolutions)
        ordered = sorted(inner & results.keys())
        read = [each.source for each in layers if each.form.window or not scheme.integer_operators]
        read += [name for index in ordered for name in operands(network.nodes[index])]
        written = [name for names in results.values() for name in names]
        gates = {
            node.input[0]
            for index, node in enumerate(network.nodes)
            if node.op_type == "Sigmoid" and index not in inner and scheme.integer_operators
        }
        tensors = list(dict.fromkeys(read + written))
        fragile = [node for node in network.nodes if convolutions and breaks_beside_int8(node)]
        fenced = _auto_quantized(network, written, read) | _of_floats(network, fragile)
        before = network.computing(read).nodes
        extremes = _of_floats(network, [node for node in before if node.op_type in _EXTREMES])
        return Placement(tensors, ordered, results, bounds, fenced, gates, extremes)


def _between(network: Network, convolutions: Collection[Layer]) -> set[int]:
    """The nodes that take only 8-bit tensors, and that lead to one of the convolutions.

    In float they would cost two conversions. Anything else, such as a mask, has a range that says
    nothing of the precision that it needs.
    """
    sources = {layer.source for layer in convolutions}
    eight_bit, fed = sources | {layer.result for layer in convolutions}, []
    for index, node in enumerate(network.nodes):
        if _has_integer_kernel(node) and eight_bit.issuperset(operands(node)):
            eight_bit.update(node.output)
            fed.append(index)
    wanted, found = set(sources), set()
    for index in reversed(fed):
        if not wanted.isdisjoint(network.nodes[index].output):
            wanted.update(operands(network.nodes[index]))
            found.add(index)
    return found


def _rounded_results(
    network: Network, nodes: set[int]
) -> tuple[dict[int, list[str]], dict[str, Range]]:
    """The 8-bit tensors that each node writes, and the bounds of ReLUs that are no longer needed.

    A node writes in place of a ReLU behind it, since a range that starts at 0 does that job.
    """
    results, bounds = {}, dict[str, Range]()
    for index in sorted(nodes):
        node = network.nodes[index]
        reader = network.followed_by(node.output[0], "Clip", "Relu")
        if reader and node.op_type in ("Conv", "Add") and (cap := _relu_cap(network, reader)):
            results[index], bounds[reader.output[0]] = list(reader.output), (0, cap)
        elif node.output[0] not in bounds:
            results[index] = list(node.output)
    return results, bounds


def _rounded_sources(
    network: Network, inner: set[int], convolutions: Collection[Layer]
) -> tuple[set[int], dict[int, list[str]]]:
    """The nodes that only copy 8-bit tensors to convolutions, and each node's 8-bit outputs.

    A tensor is rounded where it is written, for all its readers, so it is never stored in float.
    """
    wanted, copying = {layer.source for layer in convolutions}, set()
    for index in sorted(inner, reverse=True):
        node = network.nodes[index]
        if node.op_type in (*MOVERS, "Concat") and not wanted.isdisjoint(node.output):
            wanted.update(operands(node), node.output)
            copying.add(index)
    writers = (inner | {layer.nodes[0] for layer in convolutions}) & {
        network.producers.get(name) for name in wanted
    }
    return copying, {index: list(network.nodes[index].output) for index in sorted(writers)}


def _relu_cap(network: Network, node: NodeProto) -> float | None:
    """6 for a ReLU6, infinite for a plain ReLU, and None for a Clip that does not start at 0."""
    if node.op_type == "Relu":
        return math.inf
    bounds = [network.constants[n].item() for n in node.input[1:] if n in network.constants]
    return bounds[1] if len(bounds) == 2 and bounds[0] == 0 < bounds[1] else None


def _auto_quantized(network: Network, written: Iterable[str], read: Iterable[str]) -> set[int]:
    """The nodes that would not stay float, as they lead from `written` to `read` 8-bit tensors."""
    after, before = set(written), set(read)
    clear = [node for node in network.nodes if node.op_type in (*MOVERS, "Clip", "Relu")]
    for node in clear:
        after.update(node.output if node.input[0] in after else ())
    for node in reversed(clear):
        before.update(() if before.isdisjoint(node.output) else node.input[:1])
    return {
        index
        for index, node in enumerate(network.nodes)
        if node.op_type in _AUTO_QUANTIZED and node.input[0] in after and node.output[0] in before
    }


def _of_floats(network: Network, nodes: Collection[NodeProto]) -> set[int]:
    """The indices of those that give float32, and so no sizes, masks or raw pixels."""
    graph = network.inferred() if nodes else GraphProto()
    types = {v.name: v.type.tensor_type.elem_type for v in (*graph.value_info, *graph.output)}
    results = (node.output[0] for node in nodes)
    return {network.producers[name] for name in results if types.get(name) == TensorProto.FLOAT}


def breaks_beside_int8(node: NodeProto) -> bool:
    """Whether it goes wrong once a runtime carries the integer layers' format on to it.

    OpenVINO pads an average with the integer 0, whatever that stands for. With its channels last,
    a cubic Resize fails in ONNX Runtime, as does a Resize or a Pad that lists its axes.
    """
    given = attributes(node)
    if node.op_type == "AveragePool" and given.get("count_include_pad"):
        return any(given.get("pads", ())) or "SAME" in given.get("auto_pad", "")
    if node.op_type == "Pad":
        return any(node.input[3:])
    return node.op_type == "Resize" and (given.get("mode") == "cubic" or "axes" in given)


def _has_integer_kernel(node: NodeProto) -> bool:
    is_listed = is_standard(node) and node.op_type in OPERATORS
    one_result = node.op_type == "Split" or len(node.output) == 1
    if not (is_listed and one_result) or breaks_beside_int8(node):
        return False
    return node.op_type not in _CONDITIONS or _CONDITIONS[node.op_type](attributes(node))
