"""Follow every layer's output channels through the graph, to the layers that read them."""

from collections.abc import Sequence

from onnx import NodeProto

from onnx_musco.arrays import Array
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import reads
from onnx_musco.techniques.prune.edits import size_in_use, unknown_operator
from onnx_musco.techniques.prune.rewrite import product_node
from onnx_musco.techniques.prune.rules import CannotFollow, across, through
from onnx_musco.techniques.prune.trace import MEETS_FIXED, Trace
from onnx_musco.techniques.prune.units import along

SINGLE = "it has a single channel or head"


def follow(trace: Trace, layers: Sequence[Layer]) -> dict[str, Array]:
    """Fill in the trace, and return the channels that each layer writes."""
    network, written = trace.network, {}
    starts = {layer.nodes[0]: layer for layer in layers}
    inside = {index for layer in layers for index in layer.nodes}
    for index, node in enumerate(network.nodes):
        if index in starts:
            written[starts[index].name] = _layer(trace, starts[index])
        elif index not in inside:
            _node(trace, node)
    trace.stop(network.output_names, "its channels reach the model's output")
    measured = trace.shapes.dims_in(network.output_names)
    trace.forbid(measured, "the number of its channels is an output")
    return written


def _layer(trace: Trace, layer: Layer) -> Array:
    network, form, channels = trace.network, layer.form, trace.channels
    ids, shape = channels.new(layer.shape[0]), trace.shape(layer.source)
    obstacle = None
    if any(len(network.readers[name]) > 1 for name in layer.tensors):
        obstacle = "its channels belong to a weight that is shared"
    elif form.groups > 1 and (layer.shape[1] > 1 or layer.chain):
        obstacle = "its channels belong to a grouped convolution"
    elif len(shape) < 2:
        obstacle = "its channels belong to a product with a single vector"
    if obstacle:
        channels.stop(ids, obstacle)
        trace.stop([layer.source], obstacle)
        return ids
    others = [axis for axis in range(len(shape)) if axis != form.input_axis % len(shape)]
    sideways = [(layer.source, axis) for axis in others]
    trace.forbid(sideways, "its channels are not on the axis that the next layer reads")
    if form.groups > 1 and layer.source in trace.flows:
        inputs = channels.tied_along(trace.flows[layer.source], others)
        channels.tie(ids.reshape(form.groups, -1), inputs.reshape(-1, 1))
    elif form.groups > 1:
        channels.stop(ids, MEETS_FIXED)
    flow = along(ids, form.output_axis, len(shape))
    _record(trace, [product_node(network, layer).output[0], layer.result], [flow, flow], SINGLE)
    return ids


def _node(trace: Trace, node: NodeProto) -> None:
    names, shapes = reads(node), trace.shapes
    carries = any(name in trace.flows for name in names)
    if node.output[0] in shapes.computed and (node.op_type == "Shape" or not carries):
        return
    if carries or node.op_type in ("Expand", "ConstantOfShape"):
        try:
            _record(trace, node.output, through(trace, node), across(node))
        except CannotFollow:
            trace.stop(names, unknown_operator(node))
    for position, name in enumerate(node.input):
        if name in shapes.computed:
            trace.note_sizes(node, position, {})
    in_subgraphs = names[sum(map(bool, node.input)) :]
    trace.forbid(shapes.dims_in(in_subgraphs), size_in_use(node))


def _record(trace: Trace, names: Sequence[str], flows: Sequence[Array], if_single: str) -> None:
    for name, flow in zip(names, flows):
        if flow.size > 1:
            trace.flows[name] = flow
        else:
            trace.channels.stop(flow, if_single)
