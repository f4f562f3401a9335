"""State the sizes without which ONNX Runtime refuses a graph.

ONNX's shape inference takes two unknown lengths for 0: the width of an Attention's values if they
have all heads along one axis, and the number of a Resize's sizes.
"""

from collections.abc import Iterable, Mapping

from onnx import GraphProto, NodeProto

from onnx_musco.graph.builder import Builder
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, is_standard

_OPERANDS = {"Attention": (2, 3), "Resize": (3, 1)}
"""The position of the input whose last axis must be known, and the rank at which that is so."""


def _operands(nodes: Iterable[NodeProto]) -> dict[str, int]:
    """Those inputs, each with that rank."""
    return {
        name: rank
        for node in nodes
        if node.op_type in _OPERANDS and is_standard(node)
        for position, rank in [_OPERANDS[node.op_type]]
        for name in filter(None, node.input[position : position + 1])
    }


def declared_lengths(graph: GraphProto) -> dict[str, int]:
    """For those of the inputs whose length the graph states."""
    ranks, values = _operands(graph.node), (*graph.input, *graph.value_info, *graph.output)
    shapes = {v.name: v.type.tensor_type.shape.dim for v in values if v.name in ranks}
    lengths = {n: dims[-1].dim_value for n, dims in shapes.items() if len(dims) == ranks[n]}
    return {name: length for name, length in lengths.items() if length > 0}


def with_lost_lengths(network: Network, declared: Mapping[str, int]) -> Network:
    """A network keeps no declarations, so restate those that inference cannot do without."""
    inferred = declared_lengths(network.inferred()) if declared else {}
    return _with_lengths(network, {n: size for n, size in declared.items() if n not in inferred})


def with_probed_lengths(part: Network, tensors: Tensors) -> Network:
    """For a part that was cut out of a network, and so no longer sees where its sizes come from."""
    ranks = _operands(part.nodes)
    shapes = {name: tensors[name].shape for name in ranks if name in tensors}
    return _with_lengths(part, {n: s[-1] for n, s in shapes.items() if len(s) == ranks[n]})


def _with_lengths(network: Network, lengths: Mapping[str, int]) -> Network:
    """Pass those inputs through a Reshape that changes nothing, but states the length."""
    if not (wanted := lengths.keys() - network.weights.keys()):
        return network
    g = Builder(network)
    for node in g.replacing(lambda node: wanted.intersection(_operands([node]))):
        (position, rank), inputs = _OPERANDS[node.op_type], list(node.input)
        name = inputs[position]
        shape = g.constant([*[0] * (rank - 1), lengths[name]], f"{name}/shape")
        inputs[position] = g.Reshape(name, shape, label=f"{name}/sized")
        g.copy(node, inputs)
    return g.built()
