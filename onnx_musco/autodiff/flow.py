"""Where gradients can flow, and so where the student is compared with the original."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from onnx_musco.autodiff.rules import RULES
from onnx_musco.autodiff.rules.arithmetic import einsum_is_plain
from onnx_musco.autodiff.rules.attention import attention_is_plain
from onnx_musco.graph.axes import results
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard, reads

# After these, the two models may hold different things in the same place.
_SELECTING = {"ArgMax", "ArgMin", "Compress", "If", "Loop", "NonMaxSuppression", "NonZero"}
_SELECTING |= {"TopK", "Unique"}
_BLIND_TO_VALUES = ("RandomNormalLike", "RandomUniformLike", "Shape", "Size")


@dataclass(frozen=True)
class Flow:
    """`active` tensors have a gradient path from the sources. `ends` are the last of them
    before the outputs, and `barriers` the operators that keep some from being outputs.
    `selected` tensors come after an operator that picks values, as TopK does."""

    active: frozenset[str]
    ends: tuple[str, ...]
    barriers: tuple[str, ...]
    selected: frozenset[str]


def has_rule(node: NodeProto) -> bool:
    if not is_standard(node) or node.op_type not in RULES:
        return False
    given = attributes(node)
    if node.op_type == "Einsum":
        return einsum_is_plain(given["equation"])
    if node.op_type == "Attention":
        return attention_is_plain(node)
    if node.op_type == "Resize":
        crops = given.get("coordinate_transformation_mode") == "tf_crop_and_resize"
        return not crops and given.get("keep_aspect_ratio_policy", "stretch") == "stretch"
    return not given.get("training_mode")


def trace(network: Network, tensors: Tensors, sources: Collection[str]) -> Flow:
    active, dependent, selected = set(sources), set(sources), set[str]()
    for node in network.nodes:
        inputs = reads(node)
        depends = node.op_type not in _BLIND_TO_VALUES and not dependent.isdisjoint(inputs)
        if depends:
            dependent.update(node.output)
        if (depends and node.op_type in _SELECTING) or not selected.isdisjoint(inputs):
            selected.update(node.output)
            active.difference_update(node.output)
        elif not active.isdisjoint(inputs) and has_rule(node):
            outputs = results(node)
            active.update(n for n in outputs if n in tensors and tensors[n].dtype == np.float32)

    wanted, flowing = set(network.output_names) & dependent, set[str]()
    ends, barriers = [], []
    for node in reversed(network.nodes):
        reached = [name for name in node.output if name in wanted and name in active]
        ends += reached
        flowing.update(reached)
        upstream = dependent.intersection(reads(node))
        if not flowing.isdisjoint(node.output):
            flowing |= upstream & active
            # A mask made from the values is simply held constant.
            wanted |= {n for n in upstream - active if n not in tensors or tensors[n].dtype != bool}
        elif not wanted.isdisjoint(node.output) and node.op_type not in _BLIND_TO_VALUES:
            wanted |= upstream
            if upstream & active and not has_rule(node):
                barriers.append(node.op_type)
    blocking = tuple(sorted(set(barriers)))
    return Flow(frozenset(active), tuple(reversed(ends)), blocking, frozenset(selected))
