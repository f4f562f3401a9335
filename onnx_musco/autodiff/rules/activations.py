"""Operators that act on each value alone. Most are given by their slope."""

import math
from collections.abc import Callable

from onnx_musco.autodiff.rule import ForwardNode, Gradients, Rule
from onnx_musco.graph.builder import Builder

Slope = Callable[[Builder, ForwardNode], str]


def _positive(g: Builder, values: str) -> str:
    # One threaded pass, where Greater and Cast would take two that are not.
    return g.HardSigmoid(values, alpha=1e30, beta=0.0)


def _between(g: Builder, values: str, low: float, high: float) -> str:
    return g.real(g.And(g.Greater(values, low), g.Less(values, high)))


def _logistic_slope(g: Builder, sigmoid: str) -> str:
    return g.Mul(sigmoid, g.Sub(1.0, sigmoid))


def _tanh_slope(g: Builder, tanh: str) -> str:
    return g.Sub(1.0, g.Mul(tanh, tanh))


def _bell(g: Builder, values: str, width: float, height: float) -> str:
    return g.Mul(g.Exp(g.Mul(g.Mul(values, values), -width)), height)


def clip(g: Builder, s: ForwardNode) -> str:
    unchanged = g.Equal(s.x, s.y)
    for bound in filter(None, s.inputs[1:]):
        unchanged = g.And(unchanged, g.Not(g.Equal(s.x, bound)))
    return g.real(unchanged)


def elu(g: Builder, s: ForwardNode) -> str:
    return g.Where(g.Greater(s.x, 0.0), 1.0, g.Add(s.y, s.get("alpha", 1.0)))


def selu(g: Builder, s: ForwardNode) -> str:
    alpha, gamma = s.get("alpha", 1.67326319), s.get("gamma", 1.05070102)
    return g.Where(g.Greater(s.x, 0.0), gamma, g.Add(s.y, alpha * gamma))


def gelu(g: Builder, s: ForwardNode) -> str:
    if s.get("approximate") != "tanh":
        below = g.Mul(g.Add(g.Erf(g.Mul(s.x, math.sqrt(0.5))), 1.0), 0.5)
        return g.Add(below, g.Mul(s.x, _bell(g, s.x, 0.5, 1 / math.sqrt(2 * math.pi))))
    scale, cubic = math.sqrt(2 / math.pi), 0.044715
    square = g.Mul(s.x, s.x)
    tanh = g.Tanh(g.Mul(s.x, g.Add(g.Mul(square, scale * cubic), scale)))
    inner = g.Mul(s.x, g.Add(g.Mul(square, 3 * scale * cubic), scale))
    return g.Mul(g.Add(g.Add(tanh, 1.0), g.Mul(inner, _tanh_slope(g, tanh))), 0.5)


def hard_swish(g: Builder, s: ForwardNode) -> str:
    ramp = g.Mul(_between(g, s.x, -3.0, 3.0), g.Mul(s.x, 1 / 6))
    return g.Add(g.HardSigmoid(s.x, alpha=1 / 6, beta=0.5), ramp)


def mish(g: Builder, s: ForwardNode) -> str:
    tanh = g.Tanh(g.Softplus(s.x))
    return g.Add(tanh, g.Mul(g.Mul(s.x, g.Sigmoid(s.x)), _tanh_slope(g, tanh)))


def swish(g: Builder, s: ForwardNode) -> str:
    scaled = g.Mul(s.x, s.get("alpha", 1.0))
    sigmoid = g.Sigmoid(scaled)
    return g.Add(sigmoid, g.Mul(scaled, _logistic_slope(g, sigmoid)))


def prelu(g: Builder, s: ForwardNode) -> Gradients:
    return [g.Where(g.Greater(s.x, 0.0), s.dy, g.Mul(s.dy, s.inputs[1]))]


_SLOPES: dict[str, Slope] = {
    "Abs": lambda g, s: g.Sign(s.x),
    "Celu": lambda g, s: g.Exp(g.Div(g.Min(s.x, 0.0), s.get("alpha", 1.0))),
    "Clip": clip,
    "Cos": lambda g, s: g.Neg(g.Sin(s.x)),
    "Elu": elu,
    "Erf": lambda g, s: _bell(g, s.x, 1.0, 2 / math.sqrt(math.pi)),
    "Exp": lambda g, s: s.y,
    "Gelu": gelu,
    "HardSigmoid": lambda g, s: g.Mul(_between(g, s.y, 0.0, 1.0), s.get("alpha", 0.2)),
    "HardSwish": hard_swish,
    "LeakyRelu": lambda g, s: g.Where(g.Greater(s.x, 0.0), 1.0, s.get("alpha", 0.01)),
    "Log": lambda g, s: g.Reciprocal(s.x),
    "Mish": mish,
    "Reciprocal": lambda g, s: g.Neg(g.Mul(s.y, s.y)),
    "Relu": lambda g, s: _positive(g, s.y),
    "Selu": selu,
    "Sigmoid": lambda g, s: _logistic_slope(g, s.y),
    "Sin": lambda g, s: g.Cos(s.x),
    "Softplus": lambda g, s: g.Sigmoid(s.x),
    "Softsign": lambda g, s: g.Pow(g.Add(g.Abs(s.x), 1.0), -2.0),
    "Sqrt": lambda g, s: g.Div(0.5, g.Max(s.y, 1e-12)),
    "Swish": swish,
    "Tanh": lambda g, s: _tanh_slope(g, s.y),
}


def _rule(slope: Slope) -> Rule:
    return lambda g, s: [g.Mul(s.dy, slope(g, s))]


RULES: dict[str, Rule] = {"PRelu": prelu, **{name: _rule(slope) for name, slope in _SLOPES.items()}}
