"""Parameters and multiply-accumulates (MACs)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from onnx_musco.algebra.chain import Choice
from onnx_musco.arrays import Shape
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, attributes, is_standard, subgraphs


@dataclass(frozen=True)
class TensorInfo:
    dtype: np.dtype
    shape: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Tensors = Mapping[str, TensorInfo]
"""Every tensor of a network, as seen in one run."""

_CONVOLUTION_WEIGHTS = {"Conv": 1, "FusedConv": 1, "ConvInteger": 1, "QLinearConv": 3}
QUANTIZED_PRODUCTS = (
    "MatMulInteger",
    "QLinearMatMul",
    "QGemm",
    "MatMulNBits",
    "DynamicQuantizeMatMul",
    "MatMulIntegerToFloat",
)


def count_parameters(network: Network) -> int:
    """Floating-point and 8-bit values. Wider integers are shapes and indices."""
    total = sum(
        weight.size
        for weight in network.weights.values()
        if weight.dtype.kind not in "iubO" or weight.dtype in (np.int8, np.uint8)
    )
    inner = (t for node in network.nodes for graph in subgraphs(node) for t in graph.initializer)
    return total + sum(math.prod(tensor.dims) for tensor in inner)


def node_macs(node: NodeProto, tensors: Tensors) -> int:
    def shape(name: str) -> Shape:
        return tensors[name].shape

    if not all(name in tensors for name in (*node.input, *node.output) if name):
        return 0
    if node.op_type in _CONVOLUTION_WEIGHTS:
        weight = shape(node.input[_CONVOLUTION_WEIGHTS[node.op_type]])
        return math.prod(shape(node.output[0])) * math.prod(weight[1:])
    if node.op_type == "ConvTranspose":
        return math.prod(shape(node.input[0])) * math.prod(shape(node.input[1])[1:])
    if node.op_type in ("MatMul", "FusedMatMul", "Gemm", "FusedGemm", *QUANTIZED_PRODUCTS):
        depth = shape(node.input[0])[-2 if attributes(node).get("transA") else -1]
        return math.prod(shape(node.output[0])) * depth
    if node.op_type == "Einsum":
        return _einsum_macs(attributes(node)["equation"], list(map(shape, node.input)))
    if node.op_type == "Attention" and is_standard(node):
        # Each query meets every key, and each result every value, masked or not.
        keys = sum(shape(name)[-2] for name in (node.input[1], *node.input[4:5]) if name)
        return keys * (tensors[node.input[0]].size + tensors[node.output[0]].size)
    if node.op_type in ("LSTM", "GRU", "RNN"):
        steps = math.prod(shape(node.input[0])[:2])
        return steps * sum(math.prod(shape(name)) for name in node.input[1:3])
    return 0


def _einsum_macs(equation: str, shapes: Sequence[Shape]) -> int:
    """Operands are taken from the left, two at a time, as ONNX Runtime does.

    A product that sums over no shared axis is elementwise, and counts as little as a Mul.
    """
    listed, arrow, result = equation.replace(" ", "").partition("->")
    operands = [_labelled(term, shape) for term, shape in zip(listed.split(","), shapes)]
    kept = set(result) if arrow else {label for label in listed if listed.count(label) == 1}
    total, left = 0, operands[0]
    for position, right in enumerate(operands[1:], start=2):
        later = kept.union(*operands[position:])
        sizes = {label: max(left.get(label, 0), right.get(label, 0)) for label in left | right}
        staying = {k: size for k, size in sizes.items() if k in later or k.startswith(".")}
        if summed := (left.keys() & right.keys()) - staying.keys():
            total += math.prod(staying.values()) * math.prod(sizes[label] for label in summed)
        left = staying
    return total


def _labelled(term: str, shape: Shape) -> dict[str, int]:
    """Sizes by label. Those under an ellipsis are numbered from the right, as they broadcast."""
    before, _, after = term.partition("...")
    unnamed = (f".{axis}" for axis in range(len(shape) - len(before) - len(after), 0, -1))
    return dict(zip([*before, *unnamed, *after], shape))


def count_macs(network: Network, tensors: Tensors) -> int:
    return sum(node_macs(node, tensors) for node in network.nodes)


def layer_parameters(layer: Layer, choice: Choice | None) -> int:
    """The bias is not counted. A choice of None means dense."""
    return sum(stage_parameters(layer, choice))


def layer_macs(layer: Layer, choice: Choice | None, tensors: Tensors) -> int:
    return sum(stage_macs(layer, choice, tensors))


def stage_parameters(layer: Layer, choice: Choice | None) -> list[int]:
    return [layer.form.groups * math.prod(stage.shape) for stage in layer.layout(choice)]


def stage_macs(layer: Layer, choice: Choice | None, tensors: Tensors) -> list[int]:
    source, result = tensors[layer.source].shape, tensors[layer.result].shape
    if layer.form.window is None:
        return [math.prod(result) // layer.shape[0] * n for n in stage_parameters(layer, choice)]
    sizes, macs = list(source[2:]), []
    for stage in layer.layout(choice):
        before = math.prod(sizes)
        for axis in stage.axes:
            sizes[axis] = result[2 + axis]
        positions = before if layer.form.window.transposed else math.prod(sizes)
        macs.append(positions * math.prod(stage.shape) * source[0] * layer.form.groups)
    return macs
