"""Pooling and resizing."""

from collections.abc import Callable, Iterable

from onnx_musco.autodiff.rule import ForwardNode, Gradients, Rule
from onnx_musco.autodiff.rules.arithmetic import mean_gradient
from onnx_musco.autodiff.rules.movement import scatter_sum
from onnx_musco.graph.builder import Builder


def _separable(
    g: Builder, s: ForwardNode, axes: Iterable[int], apply: Callable[[int, str], str]
) -> str:
    """For an operator that is linear along each axis: applied to the identity, it gives its matrix.

    So every padding, rounding and interpolation mode is the runtime's own.
    """
    gradient, rank = s.dy, g.rank(s.x)
    for axis in axes:
        size = g.Shape(s.x, start=axis, end=axis + 1)
        identity = g.EyeLike(g.ConstantOfShape(g.Concat(size, size, axis=0)))
        order = list(range(rank))
        order[axis], order[-1] = order[-1], order[axis]
        matrix = g.Transpose(apply(axis, identity))
        gradient = g.Transpose(g.MatMul(g.Transpose(gradient, perm=order), matrix), perm=order)
    return gradient


def average_pool(g: Builder, s: ForwardNode) -> Gradients:
    spatial = g.rank(s.x) - 2

    def pool(axis: int, identity: str) -> str:
        given = {
            name: value[axis - 2 :: spatial] if isinstance(value, list) else value
            for name, value in s.attributes.items()
        }
        return g.Squeeze(g.AveragePool(g.Unsqueeze(identity, [0]), **given), [0])

    return [_separable(g, s, range(2, g.rank(s.x)), pool)]


def resize(g: Builder, s: ForwardNode) -> Gradients:
    rank, given = g.rank(s.x), s.attributes
    listed = [axis % rank for axis in given.pop("axes", range(rank))]
    by_sizes = bool(s.optional(3))
    amounts = s.inputs[3 if by_sizes else 2]

    def stretch(axis: int, identity: str) -> str:
        amount = g.Gather(amounts, [listed.index(axis)])
        if by_sizes:
            sizes = g.Concat(g.Shape(identity, end=1), amount, axis=0)
            return g.Resize(identity, "", "", sizes, **given)
        return g.Resize(identity, "", g.Concat([1.0], amount, axis=0), **given)

    changed = [axis for axis in listed if axis > 1 or g.shape(s.x)[axis] != g.shape(s.y)[axis]]
    return [_separable(g, s, changed, stretch)]


def max_pool(g: Builder, s: ForwardNode) -> Gradients:
    _, places = g.node_with_outputs("MaxPool", 2, s.x, **{**s.attributes, "storage_order": 0})
    return [g.like(scatter_sum(g, s.dy, places, g.Size(s.x)), s.x)]


def global_max_pool(g: Builder, s: ForwardNode) -> Gradients:
    winners = g.real(g.Equal(s.x, s.y))
    return [g.Mul(winners, g.Div(s.dy, g.sum(winners, range(2, g.rank(s.x)))))]


RULES: dict[str, Rule] = {
    "AveragePool": average_pool,
    "GlobalAveragePool": lambda g, s: [mean_gradient(g, s, s.dy, s.y)],
    "GlobalMaxPool": global_max_pool,
    "MaxPool": max_pool,
    "Resize": resize,
}
