"""Keep standard Attention loadable where the width of its values is not declared.

For 3-D inputs, ONNX's shape inference takes an unknown width for 0, and ONNX Runtime then
refuses the graph.
"""

from collections.abc import Mapping

from onnx import GraphProto, NodeProto

from onnx_musco.graph.builder import Builder
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard


def _packed_values(node: NodeProto) -> str:
    """The values of an Attention that may have all heads along one axis, else empty."""
    packed = node.op_type == "Attention" and is_standard(node) and len(node.input) > 2
    return node.input[2] if packed and "kv_num_heads" in attributes(node) else ""


def declared_widths(graph: GraphProto) -> dict[str, int]:
    """For the packed values whose width the graph states."""
    wanted = set(map(_packed_values, graph.node))
    values = (*graph.input, *graph.value_info, *graph.output)
    shapes = {v.name: v.type.tensor_type.shape.dim for v in values if v.name in wanted}
    return {
        name: d[2].dim_value for name, d in shapes.items() if len(d) == 3 and d[2].dim_value > 0
    }


def with_lost_widths(network: Network, declared: Mapping[str, int]) -> Network:
    """A network keeps no declarations, so restate those that inference cannot do without."""
    if not declared:
        return network
    inferred = declared_widths(network.inferred())
    return _with_widths(network, {n: width for n, width in declared.items() if n not in inferred})


def with_probed_widths(part: Network, tensors: Tensors) -> Network:
    """For a part that was cut out of a network, and so no longer sees where its sizes come from."""
    shapes = {name: tensors[name].shape for name in map(_packed_values, part.nodes) if name}
    return _with_widths(part, {name: shape[2] for name, shape in shapes.items() if len(shape) == 3})


def _with_widths(network: Network, widths: Mapping[str, int]) -> Network:
    """Pass those packed values through a Reshape that changes nothing, but states the width."""
    if not widths:
        return network
    g = Builder(network, keep_nodes=False)
    for node in network.nodes:
        inputs = list(node.input)
        if (values := _packed_values(node)) in widths:
            shape = g.constant([0, 0, widths[values]], f"{values}/shape")
            inputs[2] = g.Reshape(values, shape, label=f"{values}/sized")
        g.copy(node, inputs)
    return g.built()
