import numpy as np
import pytest

from onnx_musco.techniques.prune.rewrite import narrowed
from tests.techniques.prune.planting import (
    assert_narrows,
    assert_same_outputs,
    build,
    ints,
    planted,
    search,
)


def mlp(middle, opset=17, wide=6, outputs="", **given):
    """`middle` turns `a` into `h`, which has 6 channels."""
    return build(
        f"""(float[n,s,4] x) => (float[n,s,4] y {outputs}) {{
            [up] p = MatMul(x, w1)
            a = Add(b1, p)
            {middle}
            [down] y = MatMul(h, w2)
        }}""",
        opset,
        **{"w1": (4, wide), "b1": (wide,), "w2": (6, 4)} | given,
    )


def test_neurons_pass_through_a_spelled_out_gelu_and_a_scale():
    graph = mlp(
        """d = Div(a, root) e = Erf(d) f = Add(e, one) g = Mul(a, f) h = Mul(g, scale)""",
        root=np.float32(2**0.5),
        one=np.float32(1),
        scale=(1, 1, 6),
    )
    width = assert_narrows(graph, {"up": 6})["up"]
    assert (width.kind, width.products) == ("neurons", ())
    assert set(width.tensors) == set("padefgh")
    assert width.readers["down"].tolist() == [[0], [1], [2], [3], [4], [5]]


def test_a_gate_is_a_second_writer():
    graph = mlp("[gate] g = MatMul(x, wg) t = Sigmoid(g) h = Mul(a, t)", wg=(4, 6))
    assert list(assert_narrows(graph, {"up": 6})["up"].writers) == ["up", "gate"]


CHUNK = """shape = Shape(a) c = Gather(shape, last) half = Div(c, two) whole = Mul(half, two)
    l = Slice(a, zero, half, last) r = Slice(a, half, whole, last)"""


@pytest.mark.parametrize(
    ("halves", "opset"),
    [
        ("l, r = Split<axis=-1>(a)", 11),
        ("l, r = Split<axis=2>(a, sizes)", 13),
        ("l, r = Split<axis=-1, num_outputs=2>(a)", 18),
        (
            """l = Slice<starts=[0], ends=[6], axes=[2]>(a)
            r = Slice<starts=[-6], ends=[99], axes=[2]>(a)""",
            9,
        ),
        (CHUNK, 17),
    ],
)
def test_one_writer_may_hold_both_halves_of_a_gate(halves, opset):
    constants = {"sizes": [6, 6], "last": [-1], "two": [2], "zero": [0]}
    graph = mlp(f"{halves} t = Tanh(l) h = Mul(t, r)", opset, wide=12, **constants)
    assert assert_narrows(graph, {"up": 6})["up"].writers["up"][1].tolist() == [1, 7]


@pytest.mark.parametrize("bias", [(1,), (6,), (1, 6)])
@pytest.mark.parametrize("transposed", [0, 1])
def test_every_form_of_gemm_is_narrowed(bias, transposed):
    graph = build(
        f"""(float[n,4] x) => (float[3,n] y) {{
            [a] a = Gemm<transB={transposed}, alpha=0.5, beta=2.0>(x, w1, b1)
            [b] b = Gemm<transA={transposed}, transB=1>(w2, a, b2)
            c = Tanh(b)
            [c] y = MatMul(w3, c)
        }}""",
        w1=(6, 4) if transposed else (4, 6),
        b1=bias,
        w2=(6, 5) if transposed else (5, 6),
        b2=(5, 1),
        w3=(3, 5),
    )
    assert_narrows(graph, {"a": 6, "b": 5})


def test_arithmetic_on_the_number_of_channels_keeps_its_value():
    graph = mlp(
        "shape = Shape(a) c = Gather(shape, last) f = Cast<to=1>(c) h = Div(a, f)", last=[2]
    )
    assert_narrows(graph, {"up": 6})


def test_the_length_of_a_range_is_not_taken_for_a_constant():
    graph = mlp(
        """shape = Shape(x) length = Gather(shape, one) r = Range(zero, length, one)
        shifted = Add(r, one) count = Shape(shifted)
        target = Concat<axis=0>(any, count, six) h = Reshape(a, target)""",
        zero=np.int64(0),
        one=np.int64(1),
        any=[-1],
        six=[6],
    )
    assert_narrows(graph, {"up": 6})


def test_a_target_that_is_not_a_concat_is_rewritten_too():
    graph = mlp("target = Shape(a) t = Tanh(a) h = Reshape(t, target)")
    assert_narrows(graph, {"up": 6})


def test_constants_that_another_width_shares_are_copied():
    graph = mlp(
        """r = Reshape(a, target) t = Tanh(r)
        [mid] m = MatMul(t, wm) b = Add(m, b1) h = Reshape(b, target)""",
        wm=(6, 6),
        target=[0, -1, 6],
    )
    widths, _, _ = search(graph)
    before = {name: weight.copy() for name, weight in graph.weights.items()}
    for kept in ({"up": [0, 5]}, {"up": [2], "mid": [1, 3, 4]}):
        kept = {widths[name]: ints(*units) for name, units in kept.items()}
        assert_same_outputs(narrowed(graph, kept), planted(graph, kept))
    assert all(np.array_equal(graph.weights[name], before[name]) for name in before)


BRANCH = """h = If(yes) <
    then_branch = g1 () => (float[n,s,6] u) { u = Relu(a) },
    else_branch = g2 () => (float[n,s,6] v) { v = Tanh(a) }>"""
DYNAMIC_SIZE = """r = Reshape(a, flat) shape = Shape(r) f = Cast<to=1>(shape) h = Div(a, f)"""


@pytest.mark.parametrize(
    ("middle", "reason"),
    [
        ("h = LayerNormalization(a, b1)", "LayerNormalization works across its channels"),
        ("m = ReduceMean<axes=[-1]>(a) h = Sub(a, m)", "ReduceMean works across its channels"),
        ("h = Softmax(a)", "Softmax works across its channels"),
        ("h = CumSum(a, two)", "pass through CumSum, which cannot be narrowed"),
        (BRANCH, "pass through If"),
        ("h = Gather<axis=2>(a, order)", "pass through Gather"),
        ("h = Slice(a, last, far, last, last)", "pass through Slice"),
        ("u = Unsqueeze(a, last) h = Squeeze(u)", "pass through Squeeze"),
        ("t = Tile(x, twice) u = Slice(t, zero, six, last) h = Add(a, u)", "meet a tensor"),
        ("[mid] m = MatMul(a, wm) h = Add(a, m)", "one layer both reads and writes"),
        ("[tied] m = MatMul(x, w1) h = Mul(a, m)", "a weight that is shared"),
        ("r = Reshape(a, grid) h = Reshape(r, back)", "spread over several axes"),
        (DYNAMIC_SIZE, "the number of its channels is used by Cast"),
    ],
)
def test_what_cannot_be_followed_stops_a_width_with_its_reason(middle, reason):
    lists = {"order": [1, 0, 2, 3, 4, 5], "last": [-1], "far": [-99], "zero": [0], "six": [6]}
    shapes = {"twice": [1, 1, 2], "grid": [0, 0, 2, 3], "back": [0, 0, 6], "flat": [-1]}
    graph = mlp(middle, two=np.int64(2), yes=np.array(True), wm=(6, 6), **lists, **shapes)
    widths, reasons, _ = search(graph)
    assert not widths
    assert reason in reasons["up"]
    assert reasons["down"] == "its channels reach the model's output"


def test_channels_whose_number_is_an_output_stay():
    _, reasons, _ = search(mlp("h = Relu(a) size = Shape(h)", outputs=", int64[3] size"))
    assert reasons["up"] == "the number of its channels is an output"


def test_a_layer_that_mixes_tokens_is_no_reader_even_if_the_sizes_coincide():
    graph = build(
        """(float[n,4,4] x) => (float[n,4,4] y) {
            [up] a = MatMul(x, w1) t = Transpose<perm=[0,2,1]>(a) [mix] y = MatMul(t, w2)
        }""",
        w1=(4, 4),
        w2=(4, 4),
    )
    assert "not on the axis" in search(graph)[1]["up"]


@pytest.mark.parametrize("units", [[], [2, 1], [1, 1], [6], [-1]])
def test_a_wrong_choice_of_units_is_refused(units):
    graph = mlp("h = Relu(a)")
    with pytest.raises(ValueError, match="must keep some of its 6 units"):
        narrowed(graph, {search(graph)[0]["up"]: ints(*units)})
