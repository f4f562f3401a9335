"""What each kind of operator needs of its inputs to compute one token of its output."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard
from onnx_musco.graph.symbolic import ELEMENTWISE, Size, SymbolicShapes, product, sliced_ranges

END = 2**31 - 1
"""A Slice that ends here or later takes all the rest."""
SELECTIONS = ("Gather", "Slice")


@dataclass(frozen=True)
class Token:
    """One position on one axis. A negative position counts from the end."""

    axis: int
    position: int


Needs = dict[int, Token]
"""The inputs, by their index in the node, of which one token is enough."""


@dataclass(frozen=True)
class SizedGraph:
    network: Network
    tensors: Tensors
    sizes: SymbolicShapes

    def rank(self, name: str) -> int:
        return len(self.tensors[name].shape)

    def is_described(self, node: NodeProto) -> bool:
        names = (*node.input, *node.output)
        return is_standard(node) and all(name in self.tensors for name in names if name)

    def selected(self, node: NodeProto) -> Token | None:
        """The token that a Gather or Slice takes, if it takes one of several."""
        if node.op_type not in SELECTIONS or not self.is_described(node):
            return None
        source = node.input[0]
        for axis, taken in (sliced_ranges(self.network, node, self.rank(source)) or {}).items():
            seen, fixed = self.tensors[source].shape[axis], self.sizes.shape(source)[axis].fixed
            if seen < 2 or len(range(seen)[taken]) != 1 or taken.step != 1:
                continue
            if fixed:
                position = range(fixed)[taken][0]
                return Token(axis, -1 if position == fixed - 1 else position)
            is_last = taken.start == -1 and (taken.stop is None or taken.stop >= END)
            if is_last or taken.stop == taken.start + 1:
                return Token(axis, taken.start)
        return None

    def needs(self, node: NodeProto, token: Token) -> Needs | None:
        """What one token of the node's outputs takes. None if it depends on other tokens."""
        rule = _RULES.get(node.op_type)
        if rule is None or not self.is_described(node) or self.selected(node):
            return None
        seen = self.tensors[node.output[0]].shape
        return rule(self, node, token) if token.axis < len(seen) and seen[token.axis] > 1 else None


def _broadcast(
    graph: SizedGraph, node: NodeProto, token: Token, axes: dict[int, int]
) -> Needs | None:
    """`axes` gives each operand's token axis, from the end. An operand may lack it, or have 1."""
    needs = {}
    for index, from_end in axes.items():
        name = node.input[index] if index < len(node.input) else ""
        if not name or graph.rank(name) < -from_end or graph.sizes.shape(name)[from_end].fixed == 1:
            continue
        if graph.tensors[name].shape[from_end] == 1 and token.position not in (0, -1):
            return None
        needs[index] = replace(token, axis=graph.rank(name) + from_end)
    return needs


def _elementwise(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    from_end = token.axis - graph.rank(node.output[0])
    return _broadcast(graph, node, token, dict.fromkeys(range(len(node.input)), from_end))


def _normalization(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    first = attributes(node).get("axis", -1) % graph.rank(node.input[0])
    return _elementwise(graph, node, token) if token.axis < first else None


def _softmax(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    # It used to act on all axes from the given one on.
    is_old = graph.network.opset < 13
    axis = attributes(node).get("axis", 1 if is_old else -1) % graph.rank(node.input[0])
    return {0: token} if token.axis < axis or (token.axis > axis and not is_old) else None


def _matmul(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    is_row = token.axis == graph.rank(node.output[0]) - 2
    if (
        not is_row
        or node.input[0] in graph.network.constants
        or min(map(graph.rank, node.input)) < 2
    ):
        return None
    if node.op_type == "MatMul":
        return _broadcast(graph, node, token, {0: -2})
    return (
        None if attributes(node).get("transA") else _broadcast(graph, node, token, {0: -2, 2: -2})
    )


def _attention(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    given, (query, key) = attributes(node), node.input[:2]
    has_window = any(value >= 0 for name, value in given.items() if "window" in name)
    if any(node.output[1:]) or has_window or token.axis != graph.rank(query) - 2:
        return None
    if given.get("is_causal"):
        # Only the last token sees every key, so only it can do without the causal mask.
        is_square = graph.sizes.shape(query)[-2] == graph.sizes.shape(key)[-2]
        if token.position != -1 or not is_square or any(node.input[4:]):
            return None
    return _broadcast(graph, node, token, {0: -2, 3: -2})


def _transpose(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    order = attributes(node).get("perm", range(graph.rank(node.input[0]))[::-1])
    return {0: replace(token, axis=order[token.axis])}


def _reshape(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    source, result = graph.sizes.shape(node.input[0]), graph.sizes.shape(node.output[0])
    for axis, size in enumerate(source):
        same_before = product(source[:axis]) == product(result[: token.axis])
        same_after = product(source[axis + 1 :]) == product(result[token.axis + 1 :])
        # The total is the same, so any two of these imply the third.
        if same_before + (size == result[token.axis]) + same_after >= 2:
            can_be_written = one_token_target(graph, node, axis, token.axis).count(-1) <= 1
            return {0: replace(token, axis=axis)} if can_be_written else None
    return None


def one_token_target(graph: SizedGraph, node: NodeProto, old_axis: int, new_axis: int) -> list[int]:
    """A Reshape's constant target for one token. It has several -1 if there is none."""
    source, result = graph.sizes.shape(node.input[0]), graph.sizes.shape(node.output[0])
    source[old_axis] = result[new_axis] = Size(1)
    target = [
        size.fixed or (0 if source[axis : axis + 1] == [size] else -1)
        for axis, size in enumerate(result)
    ]
    # Where the exporter left the number of heads open, it stays open.
    for axis, size in enumerate(graph.sizes.values(node.input[1]) or []):
        if size.fixed == -1 and axis != new_axis and -1 not in target:
            target[axis] = -1
    return target


def _listed_axes(graph: SizedGraph, node: NodeProto, rank: int) -> set[int]:
    """Empty if they are computed, or left to a default."""
    listed = graph.network.constants.get(node.input[-1], attributes(node).get("axes", []))
    return {int(axis) % rank for axis in np.ravel(listed)}


def _reduction(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    """Squeeze too, which drops axes in the same way."""
    rank = graph.rank(node.input[0])
    reduced = _listed_axes(graph, node, rank)
    keeps_axes = graph.rank(node.output[0]) == rank
    axis = [a for a in range(rank) if keeps_axes or a not in reduced][token.axis]
    return {0: replace(token, axis=axis)} if reduced and axis not in reduced else None


def _unsqueeze(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    added = _listed_axes(graph, node, graph.rank(node.output[0]))
    axis = token.axis - sum(each < token.axis for each in added)
    return {0: replace(token, axis=axis)} if added and token.axis not in added else None


def _concat_or_split(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    if attributes(node).get("axis", 0) % graph.rank(node.input[0]) == token.axis:
        return None
    return dict.fromkeys(range(len(node.input) if node.op_type == "Concat" else 1), token)


def _slice(graph: SizedGraph, node: NodeProto, token: Token) -> Needs | None:
    """Its bounds may be computed, as those of half a head are in rotary embeddings."""
    listed = graph.network.constants.get(node.input[3]) if len(node.input) > 3 else None
    axes = np.ravel(attributes(node).get("axes", []) if listed is None else listed)
    return {0: token} if axes.size and token.axis not in axes % graph.rank(node.input[0]) else None


_RULES: dict[str, Callable[[SizedGraph, NodeProto, Token], Needs | None]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(("LayerNormalization", "RMSNormalization"), _normalization),
    **dict.fromkeys(("Softmax", "LogSoftmax"), _softmax),
    **dict.fromkeys(("MatMul", "Gemm"), _matmul),
    **dict.fromkeys(("ReduceMean", "ReduceSum", "ReduceMax", "ReduceL2", "Squeeze"), _reduction),
    **dict.fromkeys(("Concat", "Split"), _concat_or_split),
    "Attention": _attention,
    "Reshape": _reshape,
    "Slice": _slice,
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
}
