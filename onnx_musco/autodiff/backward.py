"""Append the backward pass to a graph."""

import functools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from onnx import NodeProto

from onnx_musco.autodiff.blocked import BlockedBuilder
from onnx_musco.autodiff.flow import has_rule
from onnx_musco.autodiff.rule import ForwardNode
from onnx_musco.autodiff.rules import RULES
from onnx_musco.graph.builder import Builder


def backward(
    graph: Builder, nodes: Sequence[NodeProto], seeds: Mapping[str, str], active: Collection[str]
) -> dict[str, str]:
    """The gradient on each `active` tensor that leads to one of the seeded tensors.

    Rules write the gradients of all their inputs; pruning later drops those nobody reads.
    """
    parts = defaultdict(list, {name: [seed] for name, seed in seeds.items()})
    rules = RULES | ({"Conv": graph.conv_rule} if isinstance(graph, BlockedBuilder) else {})

    def total(name: str) -> str | None:
        if len(parts[name]) > 1:
            parts[name] = [functools.reduce(graph.Add, parts[name])]
        return parts[name][0] if parts[name] else None

    for node in reversed(nodes):
        gradients = [total(name) for name in node.output]
        if not any(gradients) or not has_rule(node) or not any(n in active for n in node.input):
            continue
        for name, gradient in zip(
            node.input, rules[node.op_type](graph, ForwardNode(node, gradients))
        ):
            if gradient and name in active:
                parts[name].append(gradient)
    return {name: gradient for name in list(parts) if (gradient := total(name))}
