"""Follow the token axis through the graph, by one rule for each kind of operator.

An operator passes if it treats all positions alike and each alone. The exceptions are attention,
a mean over tokens, and reading the leading tokens: merging can account for those.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard, reads
from onnx_musco.graph.symbolic import ELEMENTWISE, Size, SymbolicShapes, product, sliced_ranges

_ONE = Size(1)
_MEANS = ("ReduceMean", "GlobalAveragePool")


class NotMergeable(Exception):
    """Says why a model's tokens cannot be merged."""


def require(condition: object, node: NodeProto, otherwise: str) -> None:
    if not condition:
        raise NotMergeable(f"{node.op_type} {node.name!r} {otherwise}")


@dataclass(frozen=True)
class TokenAxis:
    """`index` counts from the end. On a flattened axis, tokens are `stride` entries apart."""

    index: int
    stride: Size = _ONE


@dataclass(frozen=True)
class Layout:
    """Scores have two token axes. `skipped` leading tokens have been sliced off."""

    axes: frozenset[TokenAxis] = frozenset()
    skipped: int = 0
    is_softmax: bool = False

    @staticmethod
    def along(*indices: int) -> "Layout":
        return Layout(frozenset(map(TokenAxis, indices)))

    @property
    def indices(self) -> set[int]:
        return {axis.index for axis in self.axes}

    def moved(self, place: Callable[[int], int]) -> "Layout":
        return Layout(frozenset(replace(axis, index=place(axis.index)) for axis in self.axes))

    def without(self, index: int) -> "Layout":
        return Layout(frozenset(axis for axis in self.axes if axis.index != index))


class TokenFlow:
    """The layout of each tensor that carries the tokens of `entry`, (batch, tokens, channels)."""

    def __init__(self, network: Network, tensors: Tensors, entry: str) -> None:
        self.network, self.tensors = network, tensors
        self.sizes = SymbolicShapes(network, tensors)
        self.batch, tokens, _ = self.sizes.shape(entry)
        if not tokens.fixed:
            raise NotMergeable("the number of tokens is not fixed")
        self.tokens: int = tokens.fixed
        self.layouts = {entry: Layout.along(-2)}
        self.leading_read = 0
        for node in network.nodes:
            if node.op_type != "Shape" and any(name in self.layouts for name in reads(node)):
                self._visit(node)

    def of(self, name: str) -> Layout:
        return self.layouts.get(name, Layout())

    def rank(self, name: str) -> int:
        return len(self.tensors[name].shape)

    def from_end(self, name: str, axis: int) -> int:
        return int(axis) % self.rank(name) - self.rank(name)

    def holds_only_tokens(self, name: str, index: int) -> bool:
        layout = self.of(name)
        length = self.tokens - layout.skipped
        return index in layout.indices and self.sizes.shape(name)[index].fixed == length

    def is_token_mean(self, node: NodeProto) -> bool:
        if node.op_type not in _MEANS or node.input[0] not in self.layouts:
            return False
        return _reduced_axes(self, node) == self.of(node.input[0]).indices

    def _visit(self, node: NodeProto) -> None:
        described = all(name in self.tensors for name in (*node.input, *node.output) if name)
        known = is_standard(node) and described and node.op_type in _RULES
        require(known, node, "may mix tokens")
        is_whole = not any(self.of(name).skipped for name in node.input)
        require(is_whole or self.is_token_mean(node), node, "reads only some of the tokens")
        layout = _RULES[node.op_type](self, node)
        if layout.axes:
            self.layouts |= {name: layout for name in node.output if name}


def _broadcast(flow: TokenFlow, node: NodeProto, operands: Iterable[str]) -> Layout:
    operands = [name for name in operands if name]
    found = {flow.of(name).axes for name in operands if name in flow.layouts}
    require(len(found) == 1, node, "pairs different tokens")
    layout = Layout(found.pop())
    for name in operands:
        sizes = flow.sizes.shape(name)
        is_uniform = all(sizes[i].fixed == 1 for i in layout.indices if -i <= len(sizes))
        require(name in flow.layouts or is_uniform, node, "has a value for each position")
    return layout


def _elementwise(flow: TokenFlow, node: NodeProto) -> Layout:
    # Exporters follow a Softmax with Where(IsNaN(weights), 0, weights).
    passed = {"Cast": 0, "Dropout": 0, "Identity": 0, "Where": 2}.get(node.op_type)
    is_softmax = passed is not None and flow.of(node.input[passed]).is_softmax
    if node.op_type == "Mul":
        # A mask of heads scales all keys alike.
        is_softmax = [flow.of(n).is_softmax for n in node.input if n in flow.layouts] == [True]
    return replace(_broadcast(flow, node, node.input), is_softmax=is_softmax)


def _normalization(flow: TokenFlow, node: NodeProto) -> Layout:
    layout = _broadcast(flow, node, node.input)
    first = flow.from_end(node.input[0], attributes(node).get("axis", -1))
    require(max(layout.indices) < first, node, "normalizes across tokens")
    return layout


def _softmax(flow: TokenFlow, node: NodeProto) -> Layout:
    source = node.input[0]
    axis = flow.from_end(source, attributes(node).get("axis", -1))
    if axis not in flow.of(source).indices:
        return Layout(flow.of(source).axes)
    require(axis == -1 and flow.holds_only_tokens(source, -1), node, "is not over keys")
    return Layout(flow.of(source).axes, is_softmax=True)


def _matmul(flow: TokenFlow, node: NodeProto) -> Layout:
    left, right = map(flow.of, node.input)
    require(min(map(flow.rank, node.input)) >= 2, node, "multiplies by a vector")
    if -1 in left.indices or -2 in right.indices:
        weighs_values = left.is_softmax and right.axes == {TokenAxis(-2)}
        require(weighs_values, node, "sums over tokens")
    for layout, other in ((left, node.input[1]), (right, node.input[0])):
        is_shared = min(layout.indices, default=0) >= -2 or flow.rank(other) == 2
        require(is_shared, node, "has a matrix for each position")
    return Layout(left.without(-1).axes | right.without(-2).axes)


def _gemm(flow: TokenFlow, node: NodeProto) -> Layout:
    in_rows = flow.of(node.input[0]).indices == {-2} and not attributes(node).get("transA")
    require(in_rows and node.input[1] not in flow.layouts, node, "sums over tokens")
    return _broadcast(flow, node, [node.input[0], *node.input[2:]])


def _attention(flow: TokenFlow, node: NodeProto) -> Layout:
    given, (query, key, value) = attributes(node), node.input[:3]
    has_window = any(size >= 0 for name, size in given.items() if "window" in name)
    has_mask = any(node.input[3:]) or given.get("is_causal") or has_window
    require(not has_mask, node, "has a mask")
    require(not any(node.output[1:]) and not given.get("softcap"), node, "is not plain attention")
    for name in (key, value, *([query] if query in flow.layouts else [])):
        in_rows = flow.of(name).indices == {-2} and flow.holds_only_tokens(name, -2)
        require(in_rows, node, "does not attend to the tokens")
    return Layout(flow.of(query).axes)


def _transpose(flow: TokenFlow, node: NodeProto) -> Layout:
    rank = flow.rank(node.input[0])
    order = list(attributes(node).get("perm", range(rank)[::-1]))
    return flow.of(node.input[0]).moved(lambda index: order.index(index + rank) - rank)


def _reshape(flow: TokenFlow, node: NodeProto) -> Layout:
    """Tokens stay as far apart in memory as they were, and must not be split between axes."""
    source, result = flow.sizes.shape(node.input[0]), flow.sizes.shape(node.output[0])
    before, found = flow.of(node.input[0]), {}
    for axis in before.axes:
        distance = product([axis.stride, *source[len(source) + axis.index + 1 :]])
        for position, size in enumerate(result):
            stride = distance.over(product(result[position + 1 :]))
            if stride and size.over(product([stride, Size(flow.tokens)])):
                found[position] = TokenAxis(position - len(result), stride)
    require(found and len(found) == len(before.axes), node, "regroups the tokens")
    after = Layout(frozenset(found.values()))
    return replace(after, is_softmax=before.is_softmax and -1 in after.indices)


def _reduced_axes(flow: TokenFlow, node: NodeProto) -> set[int]:
    """All of them, if they are computed or left to the default."""
    source = node.input[0]
    if node.op_type == "GlobalAveragePool":
        return set(range(2 - flow.rank(source), 0))
    listed = flow.network.constants.get(node.input[-1], attributes(node).get("axes", []))
    return {flow.from_end(source, axis) for axis in np.ravel(listed)} or set(
        range(-flow.rank(source), 0)
    )


def _reduction(flow: TokenFlow, node: NodeProto) -> Layout:
    source = node.input[0]
    layout, reduced = flow.of(source), _reduced_axes(flow, node)
    if flow.is_token_mean(node):
        is_plain = len(reduced) == 1 and flow.holds_only_tokens(source, min(reduced))
        is_by_sample = flow.rank(source) == 3 and flow.sizes.shape(source)[0] == flow.batch
        require(is_plain and is_by_sample, node, "is not one mean for each sample")
        return Layout()
    require(reduced.isdisjoint(layout.indices), node, "reduces over tokens")
    dropped = reduced if flow.rank(node.output[0]) < flow.rank(source) else set()
    return layout.moved(lambda index: index + sum(axis > index for axis in dropped))


def _concat_or_split(flow: TokenFlow, node: NodeProto) -> Layout:
    layout = _broadcast(flow, node, node.input if node.op_type == "Concat" else node.input[:1])
    axis = flow.from_end(node.input[0], attributes(node).get("axis", 0))
    require(axis not in layout.indices, node, "changes the number of tokens")
    return layout


def _selected(flow: TokenFlow, node: NodeProto, index: int) -> Layout:
    """Only positions that are counted from the start stay where they are."""
    source = node.input[0]
    ranges = sliced_ranges(flow.network, node, flow.rank(source)) or {}
    taken = ranges.get(index + flow.rank(source), slice(-1, None, 1))
    is_range = taken.start >= 0 and taken.stop > 0 and taken.step == 1
    require(is_range and flow.holds_only_tokens(source, index), node, "reads tokens that move")
    takes_rest = node.op_type == "Slice" and taken.stop >= flow.tokens
    flow.leading_read = max(flow.leading_read, taken.start if takes_rest else taken.stop)
    if takes_rest:
        return Layout(flow.of(source).axes, skipped=taken.start)
    return flow.of(source).without(index)


def _slice(flow: TokenFlow, node: NodeProto) -> Layout:
    source, listed = node.input[0], [*node.input, ""][3]
    require(not listed or listed in flow.network.constants, node, "has computed axes")
    axes = flow.network.constants[listed] if listed else range(flow.tensors[node.input[1]].size)
    sliced = {flow.from_end(source, axis) for axis in axes} & flow.of(source).indices
    require(source in flow.layouts and len(sliced) < 2, node, "reads tokens that move")
    return _selected(flow, node, sliced.pop()) if sliced else Layout(flow.of(source).axes)


def _gather(flow: TokenFlow, node: NodeProto) -> Layout:
    source, indices = node.input
    require(indices not in flow.layouts, node, "looks up each token")
    axis, layout = flow.from_end(source, attributes(node).get("axis", 0)), flow.of(source)
    if axis in layout.indices:
        layout = _selected(flow, node, axis)
    return layout.moved(lambda index: index + (1 - flow.rank(indices)) * (index < axis))


_RULES: dict[str, Callable[[TokenFlow, NodeProto], Layout]] = {
    **dict.fromkeys((*ELEMENTWISE, "Dropout"), _elementwise),
    **dict.fromkeys(("LayerNormalization", "RMSNormalization"), _normalization),
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), _reshape),
    **dict.fromkeys((*_MEANS, "ReduceSum", "ReduceMax", "ReduceL2"), _reduction),
    **dict.fromkeys(("Concat", "Split"), _concat_or_split),
    "Attention": _attention,
    "Gather": _gather,
    "Gemm": _gemm,
    "MatMul": _matmul,
    "Slice": _slice,
    "Softmax": _softmax,
    "Transpose": _transpose,
}
