"""Broadcasting arithmetic, matrix products and reductions."""

from collections.abc import Callable

from onnx_musco.autodiff.rule import ForwardNode, Gradients, Rule
from onnx_musco.graph.builder import Builder


def _broadcasting(rule: Rule) -> Rule:
    """`rule` gives gradients in the shape of the output."""
    return lambda g, s: [
        gradient and g.unbroadcast(gradient, operand, g.shape(s.y))
        for gradient, operand in zip(rule(g, s), s.inputs)
    ]


def div(g: Builder, s: ForwardNode) -> Gradients:
    scaled = g.Div(s.dy, s.inputs[1])
    return [scaled, g.Neg(g.Mul(scaled, s.y))]


def power(g: Builder, s: ForwardNode) -> Gradients:
    exponent = g.real(s.inputs[1])
    constant = g.weights.get(s.inputs[1])
    squares = constant is not None and (constant == 2).all()
    lowered = s.x if squares else g.Pow(s.x, g.Sub(exponent, 1.0))
    return [g.Mul(g.Mul(s.dy, exponent), lowered), g.Mul(g.Mul(s.dy, s.y), g.Log(s.x))]


def extremum(g: Builder, s: ForwardNode) -> Gradients:
    winners = [g.real(g.Equal(operand, s.y)) for operand in s.inputs]
    share = g.Div(s.dy, g.Sum(*winners))
    return [g.Mul(share, winner) for winner in winners]


def where(g: Builder, s: ForwardNode) -> Gradients:
    return [None, g.Where(s.x, s.dy, 0.0), g.Where(s.x, 0.0, s.dy)]


def _swapped(g: Builder, matrices: str, rank: int) -> str:
    return g.Transpose(matrices, perm=[*range(rank - 2), rank - 1, rank - 2])


def matmul(g: Builder, s: ForwardNode) -> Gradients:
    left, right = s.inputs
    if g.rank(right) == 2:
        # All leading axes are rows of one product, so nothing is summed afterwards.
        rows, dy = g.Flatten(left, axis=-1), g.Flatten(s.dy, axis=-1)
        return [g.like(g.Gemm(dy, right, transB=1), left), g.Gemm(rows, dy, transA=1)]
    a, b, dy = left, right, s.dy
    if g.rank(right) == 1:
        b, dy = g.Unsqueeze(b, [1]), g.Unsqueeze(dy, [-1])
    if g.rank(left) == 1:
        a, dy = g.Unsqueeze(a, [0]), g.Unsqueeze(dy, [-2])
    ranks = max(g.rank(left), 2), max(g.rank(right), 2)
    batch = g.shape(s.y)[: max(ranks) - 2]
    da, db = g.MatMul(dy, _swapped(g, b, ranks[1])), g.MatMul(_swapped(g, a, ranks[0]), dy)
    if g.rank(right) == 1:
        db = _swapped(g, db, max(ranks))
    return [
        g.unbroadcast(gradient, operand, (*batch, *(1, *g.shape(operand))[-2:]))
        for gradient, operand in ((da, left), (db, right))
    ]


def gemm(g: Builder, s: ForwardNode) -> Gradients:
    a, b = s.inputs[:2]
    flip_a, flip_b, alpha = s.get("transA", 0), s.get("transB", 0), s.get("alpha", 1.0)

    def product(first: str, second: str, flip_first: int, flip_second: int) -> str:
        return g.Gemm(first, second, transA=flip_first, transB=flip_second, alpha=alpha)

    da = product(b, s.dy, flip_b, 1) if flip_a else product(s.dy, b, 0, 1 - flip_b)
    db = product(s.dy, a, 1, flip_a) if flip_b else product(a, s.dy, 1 - flip_a, 0)
    if not s.optional(2):
        return [da, db]
    return [da, db, g.Mul(g.unbroadcast(s.dy, s.inputs[2], g.shape(s.y)), s.get("beta", 1.0))]


def einsum(g: Builder, s: ForwardNode) -> Gradients:
    operands, _, result = s.get("equation").replace(" ", "").partition("->")
    terms = operands.split(",")
    return [
        g.Einsum(
            s.dy,
            *s.inputs[:index],
            *s.inputs[index + 1 :],
            equation=f"{','.join([result, *terms[:index], *terms[index + 1 :]])}->{term}",
        )
        for index, term in enumerate(terms)
    ]


def einsum_is_plain(equation: str) -> bool:
    """Whether swapping an operand with the result gives its gradient."""
    terms = equation.replace(" ", "").replace("...", "*").replace("->", ",").split(",")
    letters = "".join(terms)
    unrepeated = all(len(set(term)) == len(term) for term in terms)
    return "->" in equation and unrepeated and all(letters.count(c) > 1 for c in letters)


def _reduction(spread: Callable[[Builder, ForwardNode, str, str], str]) -> Rule:
    """`spread` takes the gradient and the output, both with the reduced axes kept."""

    def rule(g: Builder, s: ForwardNode) -> Gradients:
        dy, y = s.dy, s.y
        if s.optional(1) and not s.get("keepdims", 1) and g.rank(s.y):
            dy, y = g.Unsqueeze(dy, s.inputs[1]), g.Unsqueeze(y, s.inputs[1])
        return [spread(g, s, dy, y)]

    return rule


def mean_gradient(g: Builder, s: ForwardNode, dy: str, y: str) -> str:
    share = g.Div(g.real(g.Size(y)), g.real(g.Size(s.x)))
    return g.Expand(g.Mul(dy, share), g.Shape(s.x))


def _reduce_extremum(g: Builder, s: ForwardNode, dy: str, y: str) -> str:
    winners = g.real(g.Equal(s.x, y))
    return g.Mul(winners, g.Div(dy, g.ReduceSum(winners, *filter(None, s.inputs[1:]))))


RULES: dict[str, Rule] = {
    "Add": _broadcasting(lambda g, s: [s.dy, s.dy]),
    "Div": _broadcasting(div),
    "Einsum": einsum,
    "Gemm": gemm,
    "MatMul": matmul,
    "Max": _broadcasting(extremum),
    "Mean": _broadcasting(lambda g, s: [g.Mul(s.dy, 1 / len(s.inputs))] * len(s.inputs)),
    "Min": _broadcasting(extremum),
    "Mul": _broadcasting(lambda g, s: [g.Mul(s.dy, s.inputs[1]), g.Mul(s.dy, s.x)]),
    "Neg": lambda g, s: [g.Neg(s.dy)],
    "Pow": _broadcasting(power),
    "ReduceL1": _reduction(lambda g, s, dy, y: g.Mul(g.Sign(s.x), dy)),
    "ReduceL2": _reduction(lambda g, s, dy, y: g.Mul(s.x, g.Div(dy, g.Max(y, 1e-12)))),
    "ReduceLogSumExp": _reduction(lambda g, s, dy, y: g.Mul(g.Exp(g.Sub(s.x, y)), dy)),
    "ReduceMax": _reduction(_reduce_extremum),
    "ReduceMean": _reduction(mean_gradient),
    "ReduceMin": _reduction(_reduce_extremum),
    "ReduceSum": _reduction(lambda g, s, dy, y: g.Expand(dy, g.Shape(s.x))),
    "ReduceSumSquare": _reduction(lambda g, s, dy, y: g.Mul(s.x, g.Mul(dy, 2.0))),
    "Sub": _broadcasting(lambda g, s: [s.dy, g.Neg(s.dy)]),
    "Sum": _broadcasting(lambda g, s: [s.dy] * len(s.inputs)),
    "Where": _broadcasting(where),
}
