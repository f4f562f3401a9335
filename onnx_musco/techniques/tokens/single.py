"""Where only one token of a tensor is read, compute only that token.

A Gather or Slice of one position moves up through every node that treats each position alone.
In a classifier's last block, that leaves only the keys and values to compute for all tokens.
"""

from collections.abc import Collection

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.builder import Builder, Operand
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, reads, set_attributes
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
        self._g = Builder(graph.network, keep_nodes=False)
        self._slices: dict[tuple[str, Token], str] = {}

    def network(self) -> Network:
        for node in self._graph.network.nodes:
            if node.output[0] in self._cut:
                self._for_one_token(node, self._cut[node.output[0]])
            elif node.op_type in SELECTIONS and node.input[0] in self._cut:
                self._reading_what_is_left(node)
            else:
                self._g.nodes.append(node)
        return self._g.finish()

    def _for_one_token(self, node: NodeProto, token: Token) -> None:
        inputs, needs = list(node.input), self._graph.needs(node, token) or {}
        for index, needed in needs.items():
            if inputs[index] not in self._cut:
                inputs[index] = self._token_of(inputs[index], needed)
        if node.op_type == "Reshape":
            target = one_token_target(self._graph, node, needs[0].axis, token.axis)
            inputs[1] = self._g.constant(target, f"{node.name}/shape")
        copy = self._g.copy(node, inputs)
        set_attributes(copy, allowzero=None, is_causal=None)

    def _reading_what_is_left(self, node: NodeProto) -> None:
        source, network = node.input[0], self._graph.network
        if node.op_type == "Gather":
            first = np.zeros_like(network.constants[node.input[1]])
            self._g.copy(node, [source, self._g.constant(first, f"{node.name}/first")])
            return
        ranges = sliced_ranges(network, node, self._graph.rank(source)) or {}
        ranges[self._cut[source].axis] = slice(0, 1, 1)
        self._slice(source, ranges, node.name, node.output[0])

    def _token_of(self, source: str, token: Token) -> str:
        if (source, token) not in self._slices:
            self._slices[source, token] = name = self._g.names.fresh(f"{source}/token")
            taken = slice(token.position, token.position + 1 or END, 1)
            self._slice(source, {token.axis: taken}, name, name)
        return self._slices[source, token]

    def _slice(self, source: str, ranges: dict[int, slice], name: str, output: str) -> None:
        """Its constants are named in full, since checkpoints are keyed by this network's digest."""
        starts, ends, steps = zip(*((r.start, r.stop, r.step) for r in ranges.values()))
        bounds: list[Operand] = [starts, ends, list(ranges)]
        if self._graph.network.opset >= 10:
            named = zip(("starts", "ends", "axes", "steps"), [*bounds, steps])
            bounds = [self._g.constant(values, f"{name}/{key}") for key, values in named]
        self._g.Slice(source, *bounds, name=name, output=output)
