"""How channels pass through each kind of operator.

A rule gives the flow of each output. An operator that works across an axis ties the channels
along it; that alone makes heads of the channels that attention sums over.
"""

from collections.abc import Callable, Sequence

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.network import attributes
from onnx_musco.graph.symbolic import ELEMENTWISE
from onnx_musco.techniques.prune.edits import (
    HeadCount,
    HeadMask,
    Lines,
    Obstacles,
    SliceBounds,
    SplitSizes,
    free,
    unknown_operator,
)
from onnx_musco.techniques.prune.sizes import Size
from onnx_musco.techniques.prune.trace import MEETS_FIXED, Flow, Trace
from onnx_musco.techniques.prune.units import along, collapsed, varying_axes

Flows = Sequence[Flow | None]
Rule = Callable[[Trace, NodeProto], Flows]


class CannotFollow(Exception):
    """The node is of a known kind, but in a form that its rule does not cover."""


def _first(trace: Trace, node: NodeProto, across: Sequence[int] = ()) -> Flow:
    """The flow of the first input, where no other input may have one."""
    flow = trace.mixed(node.input[0], across)
    if flow is None or any(name in trace.flows for name in node.input[1:]):
        raise CannotFollow
    return flow


def _rank(trace: Trace, node: NodeProto) -> int:
    return len(trace.shape(node.input[0]))


def _with_operands(
    trace: Trace, node: NodeProto, flow: Flow | None, first_axis: int | None = None
) -> Flows:
    for position, name in enumerate(node.input):
        if flow and name and name not in trace.flows:
            trace.operand(node, position, flow, first_axis, node.op_type in _ELEMENTWISE)
    return [flow]


def _elementwise(trace: Trace, node: NodeProto) -> Flows:
    flow = trace.joined(map(trace.flows.get, node.input), len(trace.shape(node.output[0])))
    return _with_operands(trace, node, flow)


def _cast_like(trace: Trace, node: NodeProto) -> Flows:
    return [trace.flows.get(node.input[0])]


def _batch_norm(trace: Trace, node: NodeProto) -> Flows:
    if attributes(node).get("training_mode") or any(node.output[1:]):
        raise CannotFollow
    return _with_operands(trace, node, _first(trace, node), first_axis=1)


def _spatial(trace: Trace, node: NodeProto) -> Flows:
    flow = _first(trace, node, range(2, _rank(trace, node)))
    return _with_operands(trace, node, flow, first_axis=1)


def _layer_norm(trace: Trace, node: NodeProto) -> Flows:
    rank = _rank(trace, node)
    across = range(attributes(node).get("axis", -1) % rank, rank)
    return _with_operands(trace, node, _first(trace, node, across))


def _softmax(trace: Trace, node: NodeProto) -> Flows:
    rank, flattens = _rank(trace, node), trace.network.opset < 13
    axis = attributes(node).get("axis", 1 if flattens else -1) % rank
    return [_first(trace, node, range(axis, rank if flattens else axis + 1))]


def _reduce(trace: Trace, node: NodeProto) -> Flows:
    axes = trace.sizes.argument(node, 1, "axes")
    if not axes:
        return [_first(trace, node, range(_rank(trace, node)))]
    flow = _first(trace, node, axes)
    keeps = attributes(node).get("keepdims", 1)
    return [flow if keeps else Flow(flow.ids.squeeze(tuple(axes)), flow.static)]


def _pad(trace: Trace, node: NodeProto) -> Flows:
    axes = trace.sizes.argument(node, 3, "axes", range(_rank(trace, node)))
    pads = attributes(node).get("pads") or _known_entries(trace, node.input[1])
    if axes is None:
        raise CannotFollow
    padded = [axis for axis, *ends in zip(axes, pads, pads[len(axes) :]) if ends != [0, 0]]
    return [_first(trace, node, padded)]


def _resize(trace: Trace, node: NodeProto) -> Flows:
    given, source = attributes(node), trace.shape(node.input[0])
    axes = [axis % len(source) for axis in given.get("axes", range(len(source)))]
    if given.get("coordinate_transformation_mode") == "tf_crop_and_resize":
        return [_first(trace, node, axes)]
    if len(node.input) < 4 or not node.input[3]:
        scales = given.get("scales") or _known_entries(trace, node.input[:3][-1])
        return [_first(trace, node, [axis for axis, scale in zip(axes, scales) if scale != 1])]
    if given.get("keep_aspect_ratio_policy", "stretch") != "stretch":
        return [_first(trace, node, axes)]
    # A size that only happens to be the input's in this run is not one that can be followed.
    sizes = _known_entries(trace, node.input[3])
    flow = _first(trace, node, [axis for axis, size in zip(axes, sizes) if size != source[axis]])
    if not flow.static:
        raise CannotFollow
    trace.note_sizes(node, 3, dict(enumerate(axes)))
    return [flow]


def _known_entries(trace: Trace, name: str) -> list[float | None]:
    return [entry.value for entry in _entries(trace, name)]


def _entries(trace: Trace, name: str) -> Array:
    entries = trace.sizes.entries(name)
    if entries is None or entries.ndim != 1 or name in trace.flows:
        raise CannotFollow
    return entries


def _transpose(trace: Trace, node: NodeProto) -> Flows:
    flow = _first(trace, node)
    return [Flow(flow.ids.transpose(attributes(node).get("perm")), flow.static)]


def _squeeze(trace: Trace, node: NodeProto) -> Flows:
    flow, axes = _first(trace, node), trace.sizes.argument(node, 1, "axes")
    # Without axes, it would also drop a channel axis that was narrowed to 1.
    if not axes:
        raise CannotFollow
    move = np.squeeze if node.op_type == "Squeeze" else np.expand_dims
    return [Flow(move(flow.ids, tuple(axes)), flow.static)]


def _reshaped(trace: Trace, node: NodeProto) -> Array:
    before, after = trace.shape(node.input[0]), trace.shape(node.output[0])
    # An axis of length 1 just behind the channels may be the batch.
    trace.note_unordered(node.input[0], [a for a, length in enumerate(before[1:]) if length == 1])
    return collapsed(np.broadcast_to(_first(trace, node).ids, before).reshape(after))


def _flatten(trace: Trace, node: NodeProto) -> Flows:
    return [Flow(_reshaped(trace, node), static=False)]


def _reshape(trace: Trace, node: NodeProto) -> Flows:
    source, result = node.input[0], node.output[0]
    target, ids = _known_entries(trace, node.input[1]), _reshaped(trace, node)
    trace.note_sizes(node, 1, {a: a for a, size in enumerate(target) if size not in (0, -1)})

    def copied_sizes_differ(lines: Lines) -> Obstacles:
        for axis in (axis for axis, size in enumerate(target) if size == 0):
            both = free(lines, [(source, axis), (result, axis)])
            if len(both) == 1 or (both and not lines[source].shrinks_like(lines[result])):
                yield source, unknown_operator(node)

    trace.checks.append(copied_sizes_differ)
    return [Flow(ids, all((target[axis] or 0) > 0 for axis in varying_axes(ids)))]


def _expand(trace: Trace, node: NodeProto) -> Flows:
    """Also where a mask or a constant takes its shape, and so its channels, from another tensor."""
    position, shape = len(node.input) - 1, trace.shape(node.output[0])
    entries = _entries(trace, node.input[position])
    first = len(shape) - len(entries)
    flows = [trace.flows.get(name) for name in node.input[:position]]
    if not any(flows):
        flows = [_measured(trace, entry, axis, shape) for axis, entry in enumerate(entries, first)]
    flow = trace.joined(flows, len(shape))
    if flow:
        axes = {place: first + place for place, entry in enumerate(entries) if entry.value != 1}
        trace.note_sizes(node, position, axes)
        if position and node.input[0] not in trace.flows:
            trace.operand(node, 0, flow, may_be_mask=True)
    return [flow]


def _measured(trace: Trace, entry: Size, axis: int, shape: Shape) -> Flow | None:
    """The channels whose number an entry is. Inner axes, such as a head's size, do not count."""
    if len(entry.factors) != 1 or entry.others or entry.factors[0][0] not in trace.flows:
        return None
    name, own = entry.factors[0]
    model = trace.flows[name]
    outer, *inner = varying_axes(model.ids)
    if outer != own or model.ids.shape[own] != shape[axis]:
        return None
    return Flow(along(trace.channels.tied_along(model.ids, inner), axis, len(shape)), model.static)


def _concat(trace: Trace, node: NodeProto) -> Flows:
    rank = _rank(trace, node)
    axis = attributes(node)["axis"] % rank
    flows = [trace.flows.get(name) for name in node.input]
    if any(flow and varying_axes(flow.ids) != [axis] for flow in flows):
        flow = trace.joined([trace.mixed(name, [axis]) for name in node.input], rank)
        return _with_operands(trace, node, flow)
    parts = []
    for name, flow in zip(node.input, flows):
        parts.append(flow.ids.ravel() if flow else trace.channels.new(trace.shape(name)[axis]))
        if not flow:
            trace.channels.stop(parts[-1], MEETS_FIXED)
    static = all(flow and flow.static for flow in flows)
    trace.note_unordered(node.output[0], [] if static else [axis])
    return [Flow(along(np.concatenate(parts), axis, rank), static)]


def _split(trace: Trace, node: NodeProto) -> Flows:
    axis = attributes(node).get("axis", 0) % _rank(trace, node)
    sizes = trace.sizes.argument(node, 1, "split", [])
    flow = _first(trace, node, [axis] if sizes is None else [])
    if flow.ids.shape[axis] == 1:
        return [flow] * len(node.output)
    if not (sizes or flow.static):
        trace.forbid([(node.input[0], axis)], unknown_operator(node))
    trace.note(SplitSizes(node, axis))
    ends = np.cumsum([trace.shape(name)[axis] for name in node.output])
    return [Flow(part, flow.static) for part in np.split(flow.ids, ends[:-1], axis)]


def _slice(trace: Trace, node: NodeProto) -> Flows:
    slices, rank = trace.sizes.slices(node), _rank(trace, node)
    if slices is None:
        axes = trace.sizes.argument(node, 3, "axes")
        return [_first(trace, node, range(rank) if axes is None else axes)]
    flow = _first(trace, node)
    cut = {axis: part for axis, part in slices.items() if flow.ids.shape[axis] > 1}
    uneven = [axis for axis, part in cut.items() if part.step != 1 or not flow.static]
    trace.forbid([(node.input[0], axis) for axis in uneven], unknown_operator(node))
    trace.note(SliceBounds(node, slices))
    return [Flow(flow.ids[tuple(cut.get(a, slice(None)) for a in range(rank))], flow.static)]


def _gather(trace: Trace, node: NodeProto) -> Flows:
    axis = attributes(node).get("axis", 0) % _rank(trace, node)
    indices = trace.sizes.values(node.input[1])
    flow = _first(trace, node, [axis] if indices is None else [])
    if indices is None or flow.ids.shape[axis] == 1:
        indices = np.zeros((1,) * len(trace.shape(node.input[1])), int)
    trace.forbid([(node.input[0], axis)], unknown_operator(node))
    return [Flow(collapsed(flow.ids.take(indices, axis)), flow.static)]


def _product(trace: Trace, node: NodeProto) -> Flows:
    """Of two activations. Only the axes that are not summed over can shrink."""
    rank, flows = len(trace.shape(node.output[0])), []
    if any(len(trace.shape(name)) < 2 for name in node.input):
        raise CannotFollow
    for name, summed in zip(node.input, (-1, -2)):
        flow = trace.mixed(name, [summed])
        if flow and flow.ids.size == 1:
            trace.stop([name], across(node))
        flows.append(flow if flow and flow.ids.size > 1 else None)
    for name, flow in zip(node.input, flows):
        if flow is None:
            batch = enumerate(trace.shape(name)[:-2], rank - len(trace.shape(name)))
            trace.forbid([(node.output[0], a) for a, length in batch if length > 1], MEETS_FIXED)
    trace.products.append(node.output[0])
    return [trace.joined(flows, rank)]


def _heads(trace: Trace, node: NodeProto, position: int, attribute: str) -> Array:
    """One channel for each head of an input that is (batch, heads, length, size), or packed."""
    name = node.input[position]
    shape, flow = trace.shape(name), trace.flows[name]
    if len(shape) == 4:
        ids = trace.channels.tied_along(flow.ids, (0, 2, 3))
        return np.broadcast_to(ids.ravel(), shape[1])
    ids = np.broadcast_to(trace.channels.tied_along(flow.ids, (0, 1)).ravel(), shape[2])
    return trace.channels.tied_along(ids.reshape(attributes(node)[attribute], -1), [1]).ravel()


def _in_heads(trace: Trace, node: NodeProto, heads: Array, static: bool) -> Flow:
    shape = trace.shape(node.output[0])
    if len(shape) == 4:
        return Flow(collapsed(along(heads, 1, 4)), static)
    return Flow(collapsed(along(heads.repeat(shape[2] // len(heads)), 2, 3)), static)


def _attention(trace: Trace, node: NodeProto) -> Flows:
    others = node.input[3:]
    if any(name not in trace.flows for name in node.input[:3]) or any(node.input[4:6]):
        trace.stop(node.input, MEETS_FIXED)
        return [None]
    if any(name in trace.flows for name in others):
        raise CannotFollow
    counts = ("q_num_heads", "kv_num_heads", "kv_num_heads")
    queries, keys, values = (_heads(trace, node, *each) for each in enumerate(counts))
    trace.channels.tie(keys, values)
    trace.channels.tie(queries.reshape(len(keys), -1), keys[:, None])
    for attribute, name in zip(counts, node.input[:2]):
        if attribute in attributes(node):
            trace.note(HeadCount(node, attribute, name))
    heads = keys.repeat(len(queries) // len(keys))
    if others and others[0] and trace.shape(others[0])[-3:-2] not in ((), (1,)):
        trace.note(HeadMask(node))
    trace.products.append(node.output[0])
    return [_in_heads(trace, node, heads, trace.flows[node.input[0]].static)]


def _rotary(trace: Trace, node: NodeProto) -> Flows:
    static = _first(trace, node).static
    if attributes(node).get("num_heads"):
        trace.note(HeadCount(node, "num_heads", node.input[0]))
    return [_in_heads(trace, node, _heads(trace, node, 0, "num_heads"), static)]


def across(node: NodeProto) -> str:
    return f"{node.op_type} works across its channels"


_ELEMENTWISE = (*ELEMENTWISE, "Dropout")
_POOLS = ("AveragePool", "LpPool", "MaxPool")
_REDUCTIONS = ("L1", "L2", "LogSum", "LogSumExp", "Max", "Mean", "Min", "Prod", "Sum", "SumSquare")

RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **{prefix + pool: _spatial for pool in _POOLS for prefix in ("", "Global")},
    **{f"Reduce{reduction}": _reduce for reduction in _REDUCTIONS},
    "Attention": _attention,
    "BatchNormalization": _batch_norm,
    "CastLike": _cast_like,
    "Concat": _concat,
    "ConstantOfShape": _expand,
    "Expand": _expand,
    "Flatten": _flatten,
    "Gather": _gather,
    "InstanceNormalization": _spatial,
    "LayerNormalization": _layer_norm,
    "LogSoftmax": _softmax,
    "MatMul": _product,
    "Pad": _pad,
    "Reshape": _reshape,
    "Resize": _resize,
    "RMSNormalization": _layer_norm,
    "RotaryEmbedding": _rotary,
    "Slice": _slice,
    "Softmax": _softmax,
    "Split": _split,
    "Squeeze": _squeeze,
    "Transpose": _transpose,
    "Unsqueeze": _squeeze,
    "Upsample": _resize,
}
