"""Where only one token of a tensor is read, compute only that token.

A Gather or Slice of one position moves up through every node that treats each position alone.
In a classifier's last block, that leaves only the keys and values to compute for all tokens.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from onnx import NodeProto, helper

from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, edited, reads
from onnx_musco.graph.symbolic import SymbolicShapes, sliced_ranges
from onnx_musco.techniques.tokens.needs import (
    END,
    SELECTIONS,
    Needs,
    SizedGraph,
    Token,
    one_token_target,
)

_PRODUCTS = ("MatMul", "Gemm", "Attention")


def without_unread_tokens(network: Network, tensors: Tensors) -> Network:
    """The same outputs for less work, or `network` itself if there is nothing to gain.

    Nodes and tensors keep their names and ranks: a token axis stays, with length 1.
    """
    if not any(node.op_type in SELECTIONS for node in network.nodes):
        return network
    graph, whole = SizedGraph(network, tensors, SymbolicShapes(network, tensors)), set[str]()
    while cut := _worth_cutting(graph, whole):
        shorter = _Rewriter(graph, cut).network()
        # Which lengths are still read shows only once the old targets of Reshapes are gone.
        measured = {
            name for name, token in cut.items() if _length_is_read(shorter, tensors, name, token)
        }
        if not measured:
            return shorter
        whole |= measured
    return network


def _worth_cutting(graph: SizedGraph, whole: Collection[str]) -> dict[str, Token]:
    """The tensors to compute for one token only."""
    network = graph.network
    asked: dict[str, set[Token | None]] = {name: {None} for name in (*network.output_names, *whole)}
    possible: list[tuple[NodeProto, Token, Needs]] = []
    for node in reversed(network.nodes):
        if node.op_type == "Shape":
            continue
        token, *others = set().union(*(asked.get(name, ()) for name in node.output)) or {None}
        needs = graph.needs(node, token) if token and not others else None
        if token and needs:
            possible.append((node, token, needs))
        else:
            needs = {0: selected} if (selected := graph.selected(node)) else {}
        for index, name in enumerate(node.input if needs else reads(node)):
            asked.setdefault(name, set()).add(needs.get(index))
    # Above the first product there is next to nothing to save, so that part stays as it is.
    cut: dict[str, Token] = {}
    for node, token, needs in reversed(possible):
        if node.op_type in _PRODUCTS or any(node.input[index] in cut for index in needs):
            cut |= {name: token for name in node.output if name}
    return cut


def _length_is_read(network: Network, tensors: Tensors, name: str, token: Token) -> bool:
    for node in (network.nodes[index] for index in network.readers.get(name, [])):
        if node.op_type != "Shape":
            continue
        given, shape = attributes(node), node.output[0]
        axes = range(len(tensors[name].shape))[given.get("start") : given.get("end")]
        if token.axis not in axes:
            continue
        if shape in network.output_names:
            return True
        for reader in (network.nodes[index] for index in network.readers[shape]):
            selects = reader.op_type in SELECTIONS
            ranges = sliced_ranges(network, reader, 1) if selects else None
            if not ranges or token.axis in axes[ranges[0]]:
                return True
    return False


class _Rewriter:
    def __init__(self, graph: SizedGraph, cut: dict[str, Token]) -> None:
        self._graph, self._cut = graph, cut
        self._names, self._weights = graph.network.names(), dict(graph.network.weights)
        self._nodes: list[NodeProto] = []
        self._slices: dict[tuple[str, Token], str] = {}

    def network(self) -> Network:
        for node in self._graph.network.nodes:
            if node.output[0] in self._cut:
                node = self._for_one_token(node, self._cut[node.output[0]])
            elif node.op_type in SELECTIONS and node.input[0] in self._cut:
                node = self._reading_what_is_left(node)
            self._nodes.append(node)
        nodes = tuple(self._nodes)
        return replace(self._graph.network, nodes=nodes, weights=self._weights).pruned()

    def _for_one_token(self, node: NodeProto, token: Token) -> NodeProto:
        copy, needs = edited(node), self._graph.needs(node, token) or {}
        for index, needed in needs.items():
            if node.input[index] not in self._cut:
                copy.input[index] = self._token_of(node.input[index], needed)
        if node.op_type == "Reshape":
            target = one_token_target(self._graph, node, needs[0].axis, token.axis)
            copy.input[1] = self._store(f"{node.name}/shape", target)
        del copy.attribute[:]
        copy.attribute.extend(a for a in node.attribute if a.name not in ("allowzero", "is_causal"))
        return copy

    def _reading_what_is_left(self, node: NodeProto) -> NodeProto:
        source, network = node.input[0], self._graph.network
        if node.op_type == "Gather":
            first = np.zeros_like(network.constants[node.input[1]])
            return edited(node, [source, self._store(f"{node.name}/first", first)])
        ranges = sliced_ranges(network, node, self._graph.rank(source)) or {}
        ranges[self._cut[source].axis] = slice(0, 1, 1)
        return self._slice(node.name, source, node.output[0], ranges)

    def _token_of(self, source: str, token: Token) -> str:
        if (source, token) not in self._slices:
            self._slices[source, token] = name = self._names.fresh(f"{source}/token")
            taken = slice(token.position, token.position + 1 or END, 1)
            self._nodes.append(self._slice(name, source, name, {token.axis: taken}))
        return self._slices[source, token]

    def _slice(self, name: str, source: str, result: str, ranges: dict[int, slice]) -> NodeProto:
        starts, ends, steps = zip(*((r.start, r.stop, r.step) for r in ranges.values()))
        axes = list(ranges)
        if self._graph.network.opset < 10:
            return helper.make_node(
                "Slice", [source], [result], name, starts=starts, ends=ends, axes=axes
            )
        bounds = {"starts": starts, "ends": ends, "axes": axes, "steps": steps}
        stored = [self._store(f"{name}/{key}", values) for key, values in bounds.items()]
        return helper.make_node("Slice", [source, *stored], [result], name)

    def _store(self, wanted: str, values: ArrayLike) -> str:
        name = self._names.fresh(wanted)
        self._weights[name] = np.array(values, np.int64)
        return name
