"""Keep standard Attention loadable where the width of its values is not declared.

For 3-D inputs, ONNX's shape inference takes an unknown width for 0, and ONNX Runtime then
refuses the graph.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from onnx import GraphProto, NodeProto, helper

from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, edited, is_standard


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
    names, weights, nodes = network.names(), dict(network.weights), []
    for node in network.nodes:
        if (values := _packed_values(node)) in widths:
            shape, sized = names.fresh(f"{values}/shape"), names.fresh(f"{values}/sized")
            weights[shape] = np.array([0, 0, widths[values]], np.int64)
            nodes.append(helper.make_node("Reshape", [values, shape], [sized], sized))
            node = edited(node, [*node.input[:2], sized, *node.input[3:]])
        nodes.append(node)
    return replace(network, nodes=tuple(nodes), weights=weights)
