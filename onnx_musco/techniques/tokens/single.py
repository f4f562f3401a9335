"""Where only one token of a tensor is read, compute only that token.

A Gather or Slice of one position moves up through every node that treats each position alone.
In a classifier's last block, that leaves only the keys and values to compute for all tokens.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.axes import PRODUCTS, SELECTIONS
from onnx_musco.graph.builder import END, Builder
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, edited, reads, set_attributes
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


def without_unread_tokens(network: Network, tensors: Tensors) -> Network:
    """The same outputs for less work, or `network` itself if there is nothing to gain.

    Nodes and tensors keep their names and ranks: a token axis stays, with length 1.
    """
    if not any(node.op_type in SELECTIONS for node in network.nodes):
        return network
    shapes, whole = Shapes(network, tensors), set[str]()
    while cut := _worth_cutting(shapes, whole):
        shorter = _rewritten(shapes, cut)
        # Which lengths are still read shows only once the old targets of Reshapes are gone.
        measured = {n for n, axis in shapes.dims_used(shorter) if n in cut and cut[n].axis == axis}
        if not measured:
            return shorter
        whole |= measured
    return network


def _worth_cutting(shapes: Shapes, whole: Collection[str]) -> dict[str, Token]:
    """The tensors to compute for one token only."""
    network = shapes.network
    asked: dict[str, set[Token | None]] = {name: {None} for name in (*network.output_names, *whole)}
    possible: list[tuple[NodeProto, Token, Needs]] = []
    for node in reversed(network.nodes):
        if node.op_type == "Shape":
            continue
        token, *others = set().union(*(asked.get(name, ()) for name in node.output)) or {None}
        needs = _needed(shapes, node, token) if token and not others else None
        if token and needs:
            possible.append((node, token, needs))
        else:
            needs = {0: taken} if (taken := _selected(shapes, node)) else {}
        for index, name in enumerate(node.input if needs else reads(node)):
            asked.setdefault(name, set()).add(needs.get(index))
    # Above the first product there is next to nothing to save, so that part stays as it is.
    cut: dict[str, Token] = {}
    for node, token, needs in reversed(possible):
        if node.op_type in PRODUCTS or any(node.input[index] in cut for index in needs):
            cut |= {name: token for name in node.output if name}
    return cut


def _rewritten(shapes: Shapes, cut: dict[str, Token]) -> Network:
    g = Builder(shapes.network, keep_nodes=False)

    @functools.cache
    def token_of(source: str, token: Token) -> str:
        if source in cut:
            return source
        bounds = [token.position], [token.position + 1 or END], [token.axis]
        return g.Slice(source, *bounds, label=f"{source}/token")

    for node in shapes.network.nodes:
        g.scope, inputs, output = node.name, list(node.input), node.output[0]
        if output in cut:
            needs = _needed(shapes, node, cut[output])
            for index, token in needs.items():
                inputs[index] = token_of(inputs[index], token)
            if node.op_type == "Reshape":
                inputs[1] = g.constant(_one_token_target(shapes, node, needs[0], cut[output]))
            set_attributes(g.copy(node, inputs), allowzero=None, is_causal=None)
        elif node.op_type in SELECTIONS and inputs[0] in cut:
            _read_what_is_left(g, shapes, node, cut[inputs[0]].axis)
        else:
            g.nodes.append(node)
    return g.finish()


def _read_what_is_left(g: Builder, shapes: Shapes, node: NodeProto, axis: int) -> None:
    if node.op_type == "Gather":
        indices = shapes.tensors[node.input[1]]
        g.copy(node, [node.input[0], np.zeros(indices.shape, indices.dtype)])
        return
    ranges = (shapes.ranges(node) or {}) | {axis: slice(0, 1, 1)}
    starts, ends, steps = zip(*((part.start, part.stop, part.step) for part in ranges.values()))
    # Before opset 10 there are no steps.
    bounds = [starts, ends, list(ranges), *([] if set(steps) == {1} else [steps])]
    g.Slice(node.input[0], *bounds, name=node.name, output=node.output[0])


def _selected(shapes: Shapes, node: NodeProto) -> Token | None:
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


def _needed(shapes: Shapes, node: NodeProto, token: Token) -> Needs:
    """What one token of the node's outputs takes. Empty if it takes all."""
    axes = shapes.axes(_without_causal_mask(shapes, node, token))
    if axes is None or _selected(shapes, node):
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
    if needs and node.op_type == "Reshape" and not _one_token_target(shapes, node, needs[0], token):
        return {}
    return needs


def _one_token_target(shapes: Shapes, reshape: NodeProto, old: Token, new: Token) -> list[int]:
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
