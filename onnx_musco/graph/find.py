"""Find a network's layers, and the reason for each node that cannot be one."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from onnx import NodeProto

from onnx_musco.algebra.chain import Chain, Choice
from onnx_musco.algebra.methods import METHODS
from onnx_musco.arrays import Array
from onnx_musco.events import warn
from onnx_musco.graph.costs import QUANTIZED_PRODUCTS
from onnx_musco.graph.layer import Form, Layer, swap_channels
from onnx_musco.graph.network import Network, attributes, is_standard, subgraphs
from onnx_musco.graph.normalize import LAYER_OPERATORS
from onnx_musco.graph.records import ChainRecord, read_records
from onnx_musco.graph.window import Window

QUANTIZED = "quantized: compress the float model first, then quantize"
QUANTIZED_OPERATORS = ("ConvInteger", "QLinearConv", *QUANTIZED_PRODUCTS)
_NO_WEIGHT = "it has no constant weight"
_FUSED_OPERATORS = ("FusedConv", "FusedGemm", "FusedMatMul", "Attention", "LSTM", "GRU", "RNN")


@dataclass(frozen=True)
class Unusable:
    """A node that multiplies, but that cannot be factorized."""

    name: str
    op_type: str
    node: int
    reason: str


def find_layers(network: Network) -> list[Layer]:
    return [found for found in find_all(network) if isinstance(found, Layer)]


def find_all(network: Network) -> list[Layer | Unusable]:
    """In the order in which they run."""
    found: dict[int, Layer | Unusable] = {}
    for index, node in enumerate(network.nodes):
        read = _read(network, index)
        if isinstance(read, str):
            found[index] = Unusable(node.name, node.op_type, index, read)
        elif read:
            found[index] = read
    for record in read_records(network):
        stages = [found.get(network.producers.get(name, -1)) for name in record.outputs]
        layer = _join(network, record, [stage for stage in stages if isinstance(stage, Layer)])
        if layer is None:
            warn("the graph was edited after compression, so some chains count as separate layers")
            continue
        for index in layer.nodes:
            found.pop(index, None)
        found[layer.nodes[0]] = layer
    return [found[index] for index in sorted(found)]


def _read(network: Network, index: int) -> Layer | str | None:
    node = network.nodes[index]
    if node.op_type in QUANTIZED_OPERATORS:
        return QUANTIZED
    if node.op_type == "Attention" and is_standard(node):
        return _NO_WEIGHT
    if node.op_type == "Einsum" and len(node.input) > 1:
        if network.constants.keys().isdisjoint(node.input):
            return _why_not_constant(network, node)
        return "its weight is inside an Einsum operator; export it as a MatMul"
    if node.op_type in _FUSED_OPERATORS:
        return f"its weights are inside a {node.op_type} operator"
    if _holds_layers(node):
        return f"layers inside {node.op_type} bodies are not factorized"
    if node.op_type not in LAYER_OPERATORS or not is_standard(node) or len(node.input) < 2:
        return None
    constants = network.constants
    on_left = node.op_type in ("Gemm", "MatMul") and node.input[1] not in constants
    source, weight_name = node.input[1::-1] if on_left else node.input[:2]
    if weight_name not in constants:
        return _why_not_constant(network, node)
    if source in constants:
        return "both inputs are constants"
    weight = constants[weight_name]
    if weight.dtype not in (np.float16, np.float32, np.float64):
        return f"its weight is {weight.dtype}"
    if weight.size == 0 or (weight.ndim != 2) != node.op_type.startswith("Conv"):
        return "its weight is not one matrix"
    bias_name = node.input[2] if len(node.input) > 2 and node.input[2] else None
    if bias_name and bias_name not in constants:
        return "its bias is computed while the model runs"
    form, view = _form(node, weight, on_left)
    layer = Layer(
        name=node.name,
        weight_name=weight_name,
        form=form,
        source=source,
        result=node.output[0],
        nodes=(index,),
        tensors=(weight_name,),
        shape=view.shape,
        stored=view,
        scale=attributes(node).get("alpha", 1.0),
    )
    if node.op_type == "MatMul":
        return _with_following_bias(network, layer)
    if bias_name is None:
        return layer
    bias = constants[bias_name].ravel().astype(np.float32) * attributes(node).get("beta", 1.0)
    if bias.size not in (1, len(view)):
        return "its addend is not one value a channel"
    return replace(layer, bias=np.broadcast_to(bias, len(view)), bias_name=bias_name)


def _form(node: NodeProto, weight: Array, on_left: bool) -> tuple[Form, Array]:
    given = attributes(node)
    if node.op_type.startswith("Conv"):
        window, groups = Window.of(node, weight.ndim - 2), given.get("group", 1)
        view = swap_channels(weight, groups) if window.transposed else weight
        return Form(node.op_type, weight.dtype, groups, window), view
    left, right = bool(given.get("transA")), bool(given.get("transB"))
    form = Form(node.op_type, weight.dtype, 1, None, on_left, right if on_left else left)
    return form, weight if (not left if on_left else right) else weight.T


def _with_following_bias(network: Network, layer: Layer) -> Layer:
    add = network.followed_by(layer.result, "Add")
    if add is None or layer.form.weight_on_left:
        return layer
    name = next(name for name in add.input if name != layer.result)
    bias = network.constants.get(name)
    if bias is None or bias.shape != layer.shape[:1]:
        return layer
    nodes = (*layer.nodes, network.producers[add.output[0]])
    bias = bias.astype(np.float32)
    return replace(layer, result=add.output[0], nodes=nodes, bias=bias, bias_name=name)


def _holds_layers(node: NodeProto) -> bool:
    children = (child for graph in subgraphs(node) for child in graph.node)
    return any(child.op_type in LAYER_OPERATORS or _holds_layers(child) for child in children)


def _why_not_constant(network: Network, node: NodeProto) -> str:
    for name in node.input[1::-1]:
        if name not in network.producers:
            continue
        producer = network.writer(name)
        if producer.op_type == "DequantizeLinear":
            return QUANTIZED
        if producer.input and producer.input[0] in network.constants and len(producer.input) == 1:
            return f"its weight is behind a {producer.op_type}"
    return _NO_WEIGHT


def _join(network: Network, record: ChainRecord, stages: list[Layer]) -> Layer | None:
    """The layer that a recorded chain stands for, if the graph still is what was recorded."""
    if record.method not in METHODS or not stages or len(stages) != len(record.outputs):
        return None
    first, last = stages[0], stages[-1]
    for stage, following in itertools.pairwise(stages):
        private = network.only_reader(stage.result) is not None
        plain = stage.bias is None or not stage.bias.any()
        if not (private and plain and following.source == stage.result):
            return None
    if len({len(stage.shape) for stage in stages}) > 1:
        return None
    groups, choice = first.form.groups, Choice(record.method, tuple(record.ranks))
    kernel = np.max([stage.shape[2:] for stage in stages], axis=0).astype(int).tolist()
    shape = (last.shape[0], first.shape[1], *kernel)
    layout = METHODS[record.method].layout((shape[0] // groups, *shape[1:]), choice.ranks)
    if [(s.shape[0] * groups, *s.shape[1:]) for s in layout] != [s.shape for s in stages]:
        return None
    form = first.form
    if form.window:
        parts = [(s.form.window, part.axes) for s, part in zip(stages, layout) if s.form.window]
        window = Window.joined(parts)
        if any(window.only(axes) != own for own, axes in parts):
            return None
        form = replace(
            form, window=window, op_type="ConvTranspose" if window.transposed else "Conv"
        )
    return replace(
        last,
        name=record.name,
        weight_name=record.weight,
        form=form,
        source=first.source,
        nodes=tuple(index for stage in stages for index in stage.nodes),
        tensors=tuple(stage.weight_name for stage in stages),
        shape=shape,
        stored=Chain(choice, tuple(stage.weight() for stage in stages), last.bias, groups),
        scale=1.0,
    )
