"""Embedding tables: large matrices that are only looked up, a row at a time."""

from collections.abc import Callable, Mapping

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network, attributes, is_standard

Lookup = Callable[[str], str]
"""Adds the nodes that give the rows for a tensor of indices."""
_FEWEST_VALUES = 2**16
_NARROWEST = 8


def find_tables(network: Network) -> dict[str, list[NodeProto]]:
    """The Gathers that read each table, by its name."""
    readers = {
        name: [network.nodes[index] for index in network.readers.get(name, ())]
        for name, weight in network.constants.items()
        if weight.dtype == np.float32 and weight.ndim == 2 and name not in network.output_names
        if weight.size >= _FEWEST_VALUES and weight.shape[1] >= _NARROWEST
    }
    return {
        name: nodes
        for name, nodes in readers.items()
        if nodes and all(map(_takes_rows, nodes)) and np.isfinite(network.weights[name]).all()
    }


def with_lookups(network: Network, forms: Mapping[str, Callable[[Builder], Lookup]]) -> Network:
    """Each of `forms` stores the table of that name in another way, and tells how to read it."""
    g, lookups = Builder(network), {}
    for name, store in forms.items():
        g.scope = name
        lookups[name] = store(g)
    for node in g.replacing(lambda node: node.op_type == "Gather" and node.input[0] in lookups):
        g.scope = node.input[0]
        lookups[node.input[0]](node.input[1])
        g.rename_last(node.output[0])
    return g.finish()


def _takes_rows(node: NodeProto) -> bool:
    is_gather = node.op_type == "Gather" and is_standard(node)
    return is_gather and attributes(node).get("axis", 0) in (0, -2)
