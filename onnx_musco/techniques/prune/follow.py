"""Follow every layer's output channels through the graph, to the layers that read them.

Most nodes need only the table of axes. One that mixes an axis ties the channels along it; that
alone makes heads of the channels that attention sums over. `_RULES` are for nodes that regroup,
join or cut the very axis that holds the channels.
"""

from collections.abc import Callable, Sequence

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.axes import PRODUCTS, AxisMap, results
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, attributes, reads
from onnx_musco.graph.sizes import Entry
from onnx_musco.techniques.prune import edits
from onnx_musco.techniques.prune.trace import (
    MEETS_FIXED,
    Lines,
    Obstacles,
    Trace,
    shrinking,
    size_in_use,
)
from onnx_musco.techniques.prune.units import along, collapsed, varying_axes

SINGLE = "it has a single channel or head"
Flows = Sequence[Array]
"""One for each of a node's results, or none if they have no channels."""


class _CannotFollow(Exception):
    """It is not known where the node puts its inputs' channels."""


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


def product_node(network: Network, layer: Layer) -> NodeProto:
    """The node that writes a layer's channels, before a bias is added."""
    nodes = (network.nodes[index] for index in reversed(layer.nodes))
    return next(node for node in nodes if node.op_type != "Add")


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
            _record(trace, node.output, _through(trace, node), _across(node))
        except _CannotFollow:
            trace.stop(names, _unknown_operator(node))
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


def _unknown_operator(node: NodeProto) -> str:
    return f"its channels pass through {node.op_type}, which cannot be narrowed"


def _across(node: NodeProto) -> str:
    return f"{node.op_type} works across its channels"


def _through(trace: Trace, node: NodeProto) -> Flows:
    axes = trace.shapes.axes(node)
    if axes is None or trace.tensors[node.output[0]].size == 0:
        raise _CannotFollow
    arguments = (name for position, name in enumerate(node.input) if position not in axes.inputs)
    # CastLike reads only the type of its second input.
    if node.op_type != "CastLike" and any(name in trace.flows for name in arguments):
        raise _CannotFollow
    if node.op_type in PRODUCTS:
        trace.products.append(node.output[0])
    return _RULES.get(node.op_type, _carried)(trace, node, axes)


def _carried(trace: Trace, node: NodeProto, axes: AxisMap, measured: Flows = ()) -> Flows:
    rank, flows, operands = len(trace.shape(node.output[0])), list(measured), {}
    for position, places in axes.inputs.items():
        name = node.input[position]
        if name in trace.flows and (moved := trace.moved(name, places, rank)).size > 1:
            flows.append(moved)
        else:
            trace.stop([name], _across(node))
            operands[position] = places
    if (flow := trace.joined(flows)) is None:
        return []
    if axes.sized:
        trace.note_sizes(node, len(node.input) - 1, axes.sized)
    for position, places in operands.items():
        trace.operand(node, position, places, flow)
    return [flow] * len(results(node))


def _regroup(trace: Trace, node: NodeProto, axes: AxisMap) -> Flows:
    source, result = node.input[0], node.output[0]
    before, after = trace.shape(source), trace.shape(result)
    # An axis of length 1 just behind the channels may be the batch.
    trace.note_unordered(source, [a for a, length in enumerate(before[1:]) if length == 1])

    def copied_sizes_differ(lines: Lines) -> Obstacles:
        for axis in (axis for axis, size in enumerate(target) if size == 0):
            both = shrinking(lines, [(source, axis), (result, axis)])
            if len(both) == 1 or (both and not lines[source].shrinks_like(lines[result])):
                yield source, _unknown_operator(node)

    if node.op_type == "Reshape":
        target = trace.shapes.known(node.input[1]) or []
        trace.note_sizes(node, 1, axes.sized)
        trace.checks.append(copied_sizes_differ)
    return [collapsed(np.broadcast_to(trace.flows[source], before).reshape(after))]


def _expand(trace: Trace, node: NodeProto, axes: AxisMap) -> Flows:
    """A mask or a constant may take its shape, and so its channels, from another tensor."""
    shape, entries = trace.shape(node.output[0]), trace.shapes.entries(node.input[-1])
    if entries is None or node.input[0] in trace.flows:
        return _carried(trace, node, axes)
    found = (_measured(trace, entries[place], axis, shape) for place, axis in axes.sized.items())
    return _carried(trace, node, axes, [flow for flow in found if flow is not None])


def _measured(trace: Trace, entry: Entry, axis: int, shape: Shape) -> Array | None:
    """The channels whose number an entry is. Inner axes, such as a head's size, do not count."""
    if len(entry.factors) != 1 or entry.others or entry.factors[0][0] not in trace.flows:
        return None
    name, own = entry.factors[0]
    model = trace.flows[name]
    outer, *inner = varying_axes(model)
    if outer != own or model.shape[own] != shape[axis]:
        return None
    return along(trace.channels.tied_along(model, inner), axis, len(shape))


def _concat(trace: Trace, node: NodeProto, axes: AxisMap) -> Flows:
    (axis,), flows, parts = axes.mixed(0), list(map(trace.flows.get, node.input)), []
    if any(flow is not None and varying_axes(flow) != [axis] for flow in flows):
        return _carried(trace, node, axes)
    for name, flow in zip(node.input, flows):
        if flow is None:
            flow = trace.channels.new(trace.shape(name)[axis])
            trace.channels.stop(flow, MEETS_FIXED)
        parts.append(flow.ravel())
    joined = along(np.concatenate(parts), axis, len(axes.inputs[0]))
    if not trace.is_static(node.output[0], joined):
        trace.note_unordered(node.output[0], [axis])
    return [joined]


def _split(trace: Trace, node: NodeProto, axes: AxisMap) -> Flows:
    (axis,), source = axes.mixed(0), node.input[0]
    flow, sizes = trace.flows[source], trace.shapes.argument(node, "split", [])
    if sizes is None or flow.shape[axis] == 1:
        return _carried(trace, node, axes)
    if not (sizes or trace.is_static(source, flow)):
        trace.forbid([(source, axis)], _unknown_operator(node))
    trace.note(node, edits.set_split, axis=axis)
    ends = np.cumsum([trace.shape(name)[axis] for name in node.output[:-1]], dtype=int)
    return np.split(flow, ends, axis)


def _slice(trace: Trace, node: NodeProto, axes: AxisMap) -> Flows:
    source, ranges = node.input[0], trace.shapes.ranges(node)
    if ranges is None:
        return _carried(trace, node, axes)
    flow = trace.flows[source]
    cut = {axis: part for axis, part in ranges.items() if flow.shape[axis] > 1}
    uneven = [a for a, part in cut.items() if part.step != 1 or not trace.is_static(source, flow)]
    trace.forbid([(source, axis) for axis in uneven], _unknown_operator(node))
    trace.note(node, edits.set_bounds, slices=ranges)
    return [flow[tuple(cut.get(axis, slice(None)) for axis in range(flow.ndim))]]


def _gather(trace: Trace, node: NodeProto, axes: AxisMap) -> Flows:
    (axis,), source = axes.mixed(0), node.input[0]
    flow, indices = trace.flows.get(source), trace.shapes.values(node.input[1])
    if flow is None or indices is None or flow.shape[axis] == 1:
        return _carried(trace, node, axes)
    trace.forbid([(source, axis)], _unknown_operator(node))
    return [collapsed(flow.take(indices, axis))]


def _heads(trace: Trace, node: NodeProto, position: int, attribute: str) -> Array:
    """One channel for each head of an input that is (batch, heads, length, size), or packed."""
    name = node.input[position]
    shape, flow = trace.shape(name), trace.flows[name]
    if len(shape) == 4:
        ids = trace.channels.tied_along(flow, (0, 2, 3))
        return np.broadcast_to(ids.ravel(), shape[1])
    ids = np.broadcast_to(trace.channels.tied_along(flow, (0, 1)).ravel(), shape[2])
    return trace.channels.tied_along(ids.reshape(attributes(node)[attribute], -1), [1]).ravel()


def _in_heads(trace: Trace, node: NodeProto, heads: Array) -> Flows:
    shape = trace.shape(node.output[0])
    if len(shape) == 4:
        return [collapsed(along(heads, 1, 4))]
    return [collapsed(along(heads.repeat(shape[2] // len(heads)), 2, 3))]


def _attention(trace: Trace, node: NodeProto, _: AxisMap) -> Flows:
    others = node.input[3:]
    if any(name not in trace.flows for name in node.input[:3]) or any(node.input[4:6]):
        trace.stop(node.input, MEETS_FIXED)
        return []
    if any(name in trace.flows for name in others):
        raise _CannotFollow
    counts = ("q_num_heads", "kv_num_heads", "kv_num_heads")
    queries, keys, values = (_heads(trace, node, *each) for each in enumerate(counts))
    trace.channels.tie(keys, values)
    trace.channels.tie(queries.reshape(len(keys), -1), keys[:, None])
    for attribute, name in zip(counts, node.input[:2]):
        if attribute in attributes(node):
            trace.note(node, edits.count_heads, attribute=attribute, tensor=name)
    if others and others[0] and trace.shape(others[0])[-3:-2] not in ((), (1,)):
        trace.note(node, edits.narrow_mask)
    return _in_heads(trace, node, keys.repeat(len(queries) // len(keys)))


def _rotary(trace: Trace, node: NodeProto, _: AxisMap) -> Flows:
    if any(name in trace.flows for name in node.input[1:]):
        raise _CannotFollow
    if attributes(node).get("num_heads"):
        trace.note(node, edits.count_heads, attribute="num_heads", tensor=node.input[0])
    return _in_heads(trace, node, _heads(trace, node, 0, "num_heads"))


_RULES: dict[str, Callable[[Trace, NodeProto, AxisMap], Flows]] = {
    "Attention": _attention,
    "Concat": _concat,
    "ConstantOfShape": _expand,
    "Expand": _expand,
    "Flatten": _regroup,
    "Gather": _gather,
    "Reshape": _regroup,
    "RotaryEmbedding": _rotary,
    "Slice": _slice,
    "Split": _split,
}
