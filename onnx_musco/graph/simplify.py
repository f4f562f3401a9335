"""Fold constants and fuse batch norm, with onnxsim."""

import logging
from copy import deepcopy
from dataclasses import replace

import onnxsim
from onnx import GraphProto

from onnx_musco.graph.load import split
from onnx_musco.graph.network import MAX_INLINE_BYTES, Network, edited
from onnx_musco.graph.normalize import LAYER_OPERATORS

logger = logging.getLogger(__name__)

# Its other passes merge layers, or break the patterns that ONNX Runtime fuses at load time.
_PASSES = {
    "eliminate_deadend",
    "eliminate_identity",
    "eliminate_nop_dropout",
    "eliminate_unused_initializer",
    "extract_constant_to_initializer",
    "fuse_add_bias_into_conv",
    "fuse_bn_into_conv",
    "fuse_mul_into_conv",
    "fuse_pad_into_conv",
}
_MAX_GROWTH = 1.25


def simplify(network: Network) -> Network | None:
    """None if it cannot be done. The caller must still compare outputs."""
    if network.weight_bytes > MAX_INLINE_BYTES / 2:
        return None
    # Under IR 3, every weight would be listed as an input, and so be kept from folding.
    shell = deepcopy(network.shell)
    shell.ir_version = max(shell.ir_version, 4)
    proto = replace(network, shell=shell).to_proto()
    _clear_doubtful_sizes(proto.graph)
    try:
        skipped = sorted(_all_passes() - _PASSES)
        proto, _ = onnxsim.simplify(proto, skipped_optimizers=skipped, mutable_initializer=True)
    except Exception as error:  # Its native code raises types of its own.
        logger.info("not simplified: %s", error)
        return None
    simple = split(proto)
    if simple.weight_bytes > _MAX_GROWTH * network.weight_bytes + 2**16:
        logger.info("not simplified: folding would make the file larger")
        return None
    return _with_old_names(replace(network, nodes=simple.nodes, weights=simple.weights), network)


def _all_passes() -> set[str]:
    """Newer versions keep a second list, and run some of those by default too."""
    native = onnxsim.onnx_simplifier.C
    return {*native._list_optimizers(), *getattr(native, "_list_other_optimizers", list)()}


def _with_old_names(simple: Network, given: Network) -> Network:
    """A fused weight gets a made-up name. Users know it, and match it, by its old one."""
    before, names, renamed = {node.name: node for node in given.nodes}, simple.names(), {}
    for node in simple.nodes:
        if node.op_type in LAYER_OPERATORS and node.name in before:
            wanted = [*before[node.name].input[1:], f"{node.name}.bias"]
            for new, old in zip(node.input[1:], wanted):
                made_up = new not in given.weights and new not in given.producers
                if old and made_up and new in simple.weights and len(simple.readers[new]) == 1:
                    renamed[new] = names.fresh(old)
    nodes = (
        edited(node, [renamed.get(name, name) for name in node.input]) for node in simple.nodes
    )
    weights = {renamed.get(name, name): weight for name, weight in simple.weights.items()}
    return replace(simple, nodes=tuple(nodes), weights=weights)


def _clear_doubtful_sizes(graph: GraphProto) -> None:
    """An input's -1 would be folded in as if it were a size, and outputs' sizes are often stale."""
    for values, are_stale in ((graph.input, False), (graph.output, True)):
        for dim in (dim for value in values for dim in value.type.tensor_type.shape.dim):
            if are_stale or dim.dim_value <= 0:
                dim.Clear()
