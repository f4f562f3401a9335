"""What a node needs of its inputs to compute one token of its output, by the table of axes."""

from dataclasses import dataclass

from onnx import NodeProto

from onnx_musco.graph.axes import PRODUCTS, SELECTIONS
from onnx_musco.graph.network import attributes, edited, set_attributes
from onnx_musco.graph.shapes import Shapes
from onnx_musco.graph.sizes import Size

_SMALLEST_END = 2**31 - 1
"""A Slice that ends here or later takes all the rest."""


@dataclass(frozen=True)
class Token:
    """One position on one axis. A negative position counts from the end."""

    axis: int
    position: int


Needs = dict[int, Token]
"""The inputs, by their index in the node, of which one token is enough."""


def selected(shapes: Shapes, node: NodeProto) -> Token | None:
    """The token that a Gather or Slice takes, if it takes one of several."""
    if node.op_type not in SELECTIONS or not shapes.axes(node):
        return None
    source = node.input[0]
    for axis, taken in (shapes.ranges(node) or {}).items():
        seen, fixed = shapes.tensors[source].shape[axis], shapes.shape(source)[axis].fixed
        if seen < 2 or len(range(seen)[taken]) != 1 or taken.step != 1:
            continue
        if fixed:
            position = range(fixed)[taken][0]
            return Token(axis, -1 if position == fixed - 1 else position)
        is_last = taken.start == -1 and (taken.stop is None or taken.stop >= _SMALLEST_END)
        if is_last or taken.stop == taken.start + 1:
            return Token(axis, taken.start)
    return None


def needed(shapes: Shapes, node: NodeProto, token: Token) -> Needs:
    """What one token of the node's outputs takes. Empty if it takes all."""
    axes = shapes.axes(_without_causal_mask(shapes, node, token))
    if axes is None or selected(shapes, node):
        return {}
    seen = shapes.tensors[node.output[0]].shape
    if seen[token.axis] < 2 or (token.axis in axes.sized.values() and node.op_type != "Reshape"):
        return {}
    # A layer keeps its weight whole.
    is_row = token.axis == len(seen) - 2 and node.input[0] not in shapes.network.constants
    if node.op_type in PRODUCTS and not is_row:
        return {}
    needs = {}
    for index, axis in axes.sources(token.axis).items():
        name = node.input[index]
        if shapes.shape(name)[axis].fixed == 1:
            continue
        # It was broadcast in the probe, but need not be in every run.
        if shapes.tensors[name].shape[axis] == 1 and token.position not in (0, -1):
            return {}
        needs[index] = Token(axis, token.position)
    if needs and node.op_type == "Reshape" and not one_token_target(shapes, node, needs[0], token):
        return {}
    return needs


def one_token_target(shapes: Shapes, reshape: NodeProto, old: Token, new: Token) -> list[int]:
    """Empty if no constant can say it."""
    return shapes.constant_target(reshape, {old.axis: Size(1)}, {new.axis: Size(1)}) or []


def _without_causal_mask(shapes: Shapes, node: NodeProto, token: Token) -> NodeProto:
    """Only the last token sees every key, so only it can do without that mask."""
    if not (attributes(node).get("is_causal") and token.position == -1 and shapes.axes(node)):
        return node
    queries, keys = (shapes.shape(name)[-2] for name in node.input[:2])
    if queries == keys and not any(node.input[4:]):
        set_attributes(node := edited(node), is_causal=None)
    return node
