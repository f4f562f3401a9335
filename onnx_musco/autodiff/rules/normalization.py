"""Softmax and the normalizations. Their own scales and biases are never trained."""

from collections.abc import Iterable

from onnx_musco.autodiff.rule import ForwardNode, Gradients, Rule
from onnx_musco.graph.builder import Builder


def softmax(g: Builder, s: ForwardNode) -> Gradients:
    along = g.sum(g.Mul(s.dy, s.y), [s.get("axis", -1)])
    return [g.Mul(s.y, g.Sub(s.dy, along))]


def log_softmax(g: Builder, s: ForwardNode) -> Gradients:
    return [g.Sub(s.dy, g.Mul(g.Exp(s.y), g.sum(s.dy, [s.get("axis", -1)])))]


def _by_channel(g: Builder, s: ForwardNode, vector: str) -> str:
    return g.Reshape(vector, [-1, *[1] * (g.rank(s.x) - 2)])


def _through_standardizing(
    g: Builder, s: ForwardNode, values: str, gradient: str, axes: Iterable[int], centre: bool = True
) -> str:
    over = g.constant(list(axes))
    if centre:
        values = g.Sub(values, g.ReduceMean(values, over))
        gradient = g.Sub(gradient, g.ReduceMean(gradient, over))
    variance = g.Add(g.ReduceMean(g.Mul(values, values), over), s.get("epsilon", 1e-5))
    along = g.Div(g.ReduceMean(g.Mul(gradient, values), over), variance)
    return g.Div(g.Sub(gradient, g.Mul(values, along)), g.Sqrt(variance))


def batch_norm(g: Builder, s: ForwardNode) -> Gradients:
    gain = g.Div(s.inputs[1], g.Sqrt(g.Add(s.inputs[4], s.get("epsilon", 1e-5))))
    return [g.Mul(s.dy, _by_channel(g, s, gain))]


def layer_norm(g: Builder, s: ForwardNode) -> Gradients:
    axes = range(s.get("axis", -1) % g.rank(s.x), g.rank(s.x))
    centre = s.node.op_type == "LayerNormalization"
    return [_through_standardizing(g, s, s.x, g.Mul(s.dy, s.inputs[1]), axes, centre)]


def instance_norm(g: Builder, s: ForwardNode) -> Gradients:
    scaled = g.Mul(s.dy, _by_channel(g, s, s.inputs[1]))
    return [_through_standardizing(g, s, s.x, scaled, range(2, g.rank(s.x)))]


def group_norm(g: Builder, s: ForwardNode) -> Gradients:
    # The scale has one value a group before opset 21, and one a channel since.
    runs = g.Reshape(s.dy, [0, g.shape(s.inputs[1])[0], -1])
    scaled = g.Mul(runs, g.Reshape(s.inputs[1], [-1, 1]))
    values, gradient = (g.Reshape(each, [0, s.get("num_groups"), -1]) for each in (s.x, scaled))
    return [g.like(_through_standardizing(g, s, values, gradient, [2]), s.x)]


def lp_norm(g: Builder, s: ForwardNode) -> Gradients:
    axes, manhattan = [s.get("axis", -1)], s.get("p", 2) == 1
    norm = g.Max(g.node("ReduceL1" if manhattan else "ReduceL2", s.x, axes), 1e-12)
    along = g.Mul(g.Sign(s.x) if manhattan else s.y, g.sum(g.Mul(s.dy, s.y), axes))
    return [g.Div(g.Sub(s.dy, along), norm)]


def lrn(g: Builder, s: ForwardNode) -> Gradients:
    size, alpha, beta = s.get("size"), s.get("alpha", 1e-4), s.get("beta", 0.75)

    def nearby_mean(values: str, before: int) -> str:
        planes = g.Unsqueeze(g.Reshape(values, [0, 0, -1]), [1])
        pads = [before, 0, size - 1 - before, 0]
        pooled = g.AveragePool(planes, kernel_shape=[size, 1], pads=pads, count_include_pad=1)
        return g.like(pooled, s.x)

    base = g.Add(g.Mul(nearby_mean(g.Mul(s.x, s.x), (size - 1) // 2), alpha), s.get("bias", 1.0))
    shared = nearby_mean(g.Div(g.Mul(s.dy, s.y), base), size // 2)
    return [g.Sub(g.Mul(s.dy, g.Pow(base, -beta)), g.Mul(g.Mul(s.x, shared), 2 * alpha * beta))]


RULES: dict[str, Rule] = {
    "BatchNormalization": batch_norm,
    "GroupNormalization": group_norm,
    "InstanceNormalization": instance_norm,
    "LRN": lrn,
    "LayerNormalization": layer_norm,
    "LogSoftmax": log_softmax,
    "LpNormalization": lp_norm,
    "RMSNormalization": layer_norm,
    "Softmax": softmax,
}
