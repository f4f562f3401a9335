"""Follow every layer's output channels through the graph, to the layers that read them."""

from collections.abc import Sequence

from onnx import NodeProto

from onnx_musco.arrays import Array
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import is_standard, reads
from onnx_musco.techniques.prune.edits import size_in_use, unknown_operator
from onnx_musco.techniques.prune.rewrite import product_node
from onnx_musco.techniques.prune.rules import RULES, CannotFollow, Flows, across
from onnx_musco.techniques.prune.trace import MEETS_FIXED, Flow, Trace
from onnx_musco.techniques.prune.units import along, varying_axes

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
    _keep_sizes(trace, network.output_names, "the number of its channels is an output")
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
    if form.groups > 1:
        inputs = trace.mixed(layer.source, others)
        if inputs:
            channels.tie(ids.reshape(form.groups, -1), inputs.ids.reshape(-1, 1))
        else:
            channels.stop(ids, MEETS_FIXED)
    flow = Flow(along(ids, form.output_axis, len(shape)))
    _record(trace, [product_node(network, layer).output[0], layer.result], [flow, flow], SINGLE)
    return ids


def _node(trace: Trace, node: NodeProto) -> None:
    names = reads(node)
    if is_standard(node) and node.op_type == "Shape" and names[0] in trace.tensors:
        flow = trace.flows.get(names[0])
        trace.sizes.measure(node, varying_axes(flow.ids) if flow and flow.static else ())
        return
    carries = any(name in trace.flows for name in names)
    if not carries and trace.sizes.follow(node):
        return
    if carries or node.op_type in ("Expand", "ConstantOfShape"):
        try:
            _record(trace, node.output, _through(trace, node), across(node))
        except CannotFollow:
            trace.stop(names, unknown_operator(node))
    for position, name in enumerate(node.input):
        if name in trace.sizes.computed:
            trace.note_sizes(node, position, {})
    _keep_sizes(trace, names[sum(map(bool, node.input)) :], size_in_use(node))


def _through(trace: Trace, node: NodeProto) -> Flows:
    network = trace.network
    probed = all(name in trace.tensors for name in (*node.input, *node.output) if name)
    if not (is_standard(node) and node.op_type in RULES and probed and node.output[0]):
        raise CannotFollow
    if trace.tensors[node.output[0]].size == 0:
        raise CannotFollow
    flows = RULES[node.op_type](trace, node)
    for name in node.output[len(flows) :]:
        if name in network.readers or name in network.output_names:
            raise CannotFollow
    return flows


def _record(trace: Trace, names: Sequence[str], flows: Flows, if_single: str) -> None:
    for name, flow in zip(names, flows):
        if flow and flow.ids.size > 1:
            trace.flows[name] = flow
        elif flow:
            trace.channels.stop(flow.ids, if_single)


def _keep_sizes(trace: Trace, names: Sequence[str], reason: str) -> None:
    for name in names:
        if name in trace.sizes.computed:
            entries = trace.sizes.computed[name].flat
            trace.forbid([dim for entry in entries for dim in entry.dims], reason)
