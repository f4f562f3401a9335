"""Operators that only move, copy or drop values."""

import numpy as np

from onnx_musco.autodiff.rule import ForwardNode, Gradients, Rule
from onnx_musco.graph.axes import RESHAPES
from onnx_musco.graph.builder import END, Builder


def scatter_sum(g: Builder, values: str, places: str, count: str) -> str:
    """A vector of `count` sums, with each value added at its place."""
    zeros = g.ConstantOfShape(g.Reshape(count, [1]))
    return g.ScatterElements(
        zeros, g.Reshape(places, [-1]), g.Reshape(values, [-1]), reduction="add"
    )


def traced(g: Builder, s: ForwardNode) -> Gradients:
    """Run the operator on the positions of its input, to see where each output came from.

    Positions count from 1, so that 0 marks an output that was filled in.
    """
    count = g.Add(g.Size(s.x), 1)
    positions = g.like(g.Range(1, count, 1), s.x)
    others = list(s.inputs[1:])
    if s.node.op_type == "Pad" and len(others) > 1:
        others[1] = ""
    origins = g.node(s.node.op_type, positions, *others, **s.attributes)
    return [g.like(g.Slice(scatter_sum(g, s.dy, origins, count), [1], [END]), s.x)]


def dropout(g: Builder, s: ForwardNode) -> Gradients:
    """One that may be in training mode shows its factors in its output. Their mean is 1."""
    if not s.optional(2):
        return [s.dy]
    return [g.Where(g.Equal(s.x, 0.0), s.dy, g.Mul(s.dy, g.Div(s.y, s.x)))]


def transpose(g: Builder, s: ForwardNode) -> Gradients:
    order = s.get("perm") or range(g.rank(s.x))[::-1]
    return [g.Transpose(s.dy, perm=np.argsort(order).tolist())]


def concat(g: Builder, s: ForwardNode) -> Gradients:
    axis = s.get("axis") % g.rank(s.y)
    sizes = g.Concat(*(g.Shape(part, start=axis, end=axis + 1) for part in s.inputs), axis=0)
    return g.node_with_outputs("Split", len(s.inputs), s.dy, sizes, axis=axis)


def split(g: Builder, s: ForwardNode) -> Gradients:
    pairs = zip(s.gradients, s.node.output)
    parts = [gradient or g.ConstantOfShape(g.Shape(output)) for gradient, output in pairs]
    return [g.Concat(*parts, axis=s.get("axis", 0))]


def depth_to_space(g: Builder, s: ForwardNode) -> Gradients:
    """ONNX Runtime has no integer kernel for this pair, so `traced` cannot serve."""
    block = s.get("blocksize")
    folded = g.SpaceToDepth(s.dy, blocksize=block)
    if s.get("mode", "DCR") == "DCR":
        return [folded]
    channels = np.arange(g.shape(s.x)[1]).reshape(block * block, -1).T.ravel()
    return [g.Gather(folded, channels, axis=1)]


RULES: dict[str, Rule] = {
    **dict.fromkeys(RESHAPES, lambda g, s: [g.like(s.dy, s.x)]),
    "Cast": lambda g, s: [s.dy],
    "CastLike": lambda g, s: [s.dy],
    "Concat": concat,
    "DepthToSpace": depth_to_space,
    "Dropout": dropout,
    "Expand": lambda g, s: [g.unbroadcast(s.dy, s.x, g.shape(s.y))],
    "Gather": traced,
    "GatherElements": traced,
    "GatherND": traced,
    "Identity": lambda g, s: [s.dy],
    "Pad": traced,
    "Slice": traced,
    "SpaceToDepth": lambda g, s: [g.DepthToSpace(s.dy, blocksize=s.get("blocksize"))],
    "Split": split,
    "Tile": traced,
    "Transpose": transpose,
    "Trilu": lambda g, s: [g.Trilu(s.dy, *s.inputs[1:], **s.attributes)],
}
