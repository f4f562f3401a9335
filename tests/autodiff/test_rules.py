"""Every gradient rule against finite differences of the forward graph."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from onnx_musco.autodiff.backward import backward
from onnx_musco.autodiff.blocked import BlockedBuilder
from onnx_musco.autodiff.blocked_layout import block_size
from onnx_musco.autodiff.flow import has_rule, trace
from onnx_musco.autodiff.graphs import builder_for
from onnx_musco.autodiff.rules import RULES
from onnx_musco.autodiff.trainable import trainable
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import RuntimeFailure, Session
from tests import graphs

IMAGE, CUBE = {"x": (2, 4, 5, 6)}, {"x": (2, 3, 4)}
HEADS = {"q": (2, 4, 3, 2), "k": (2, 2, 5, 2), "v": (2, 2, 5, 3)}
PACKED, PACKING = {"q": (2, 3, 8), "k": (2, 5, 4), "v": (2, 5, 6)}, "q_num_heads=4, kv_num_heads=2"
POSITIVE = "p = Exp(x)\n"
CONSTANTS = {
    "zero": np.float32(0),
    "half": np.float32(0.5),
    "two": np.float32(2),
    "gains": np.float32([0.5, 1, 2, 3]),
    "slopes": np.float32([0.1, 0.2, 0.3, 0.4]),
    "doubling": np.float32([1, 1, 2, 1.5]),
    "shrinking": np.float32([1, 1, 0.65, 1.5]),
    "allowed": np.array([[1, 0, 1, 1, 0], [0, 1, 1, 0, 1], [1, 1, 0, 1, 1]], bool),
    "lengths": np.int64([4, 5]),
    "training": np.array(True),
    "none": np.float32([]),
    "sizes": np.int64([2, 4, 7, 4]),
    "one": np.int64([1]),
    "last": np.int64([-1]),
    "far": np.int64([-99]),
    "back": np.int64([-2]),
    "outer": np.int64([0, 2]),
    "parts": np.int64([1, 3]),
    "picks": np.int64([[2, 0], [2, -1]]),
    "places": np.int64([[[1, 1], [0, 3]]]),
    "pairs": np.int64([[1, 2], [1, 2], [0, 0]]),
    "pads": np.int64([0, 1, 2, 0, 2, 1]),
    "flat": np.int64([0, -1]),
    "wide": np.int64([5, 2, 3, 4]),
    "repeats": np.int64([1, 2, 3]),
}
UNARY = (
    "Abs Celu Cos Elu Erf Exp HardSigmoid HardSwish Identity LeakyRelu Mish Neg Relu Selu "
    "Sigmoid Sin Softplus Softsign Tanh Dropout Flatten Transpose Trilu"
)
REDUCTIONS = (
    "ReduceL1 ReduceL2 ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceSum ReduceSumSquare"
)
BINARY = "Add Sub Mul Max Min Sum Mean"
PRODUCTS = [
    ((3, 4), (4, 5)),
    ((2, 3, 4), (4, 5)),
    ((3, 4), (2, 4, 5)),
    ((2, 1, 3, 4), (5, 4, 2)),
    ((4,), (2, 4, 3)),
    ((2, 3, 4), (4,)),
    ((4,), (4, 3)),
    ((4,), (4,)),
]
CASES = [
    *((f"y = {op}(x)", CUBE, 18) for op in UNARY.split()),
    *((POSITIVE + f"y = {op}(p)", CUBE, 18) for op in ("Log", "Sqrt", "Reciprocal")),
    *((f"y = {op}(x, z)", {"x": (2, 1, 4), "z": (3, 1)}, 18) for op in BINARY.split()),
    *((f"y = {op}<keepdims=0>(x, outer)", CUBE, 18) for op in REDUCTIONS.split()),
    *((f"y = {op}(x)", CUBE, 18) for op in REDUCTIONS.split()),
    *(("y = MatMul(x, z)", {"x": a, "z": b}, 18) for a, b in PRODUCTS),
    *(
        (
            f"y = Gemm<transA={a}, transB={b}, alpha=0.5, beta=2.0>(x, z, c)",
            {"x": (3, 4)[:: 1 - 2 * a], "z": (4, 5)[:: 1 - 2 * b], "c": (5,)},
            18,
        )
        for a in (0, 1)
        for b in (0, 1)
    ),
    *(
        (f"y = {op}<axis=1>(x)", CUBE, opset)
        for op in ("Softmax", "LogSoftmax")
        for opset in (9, 13)
    ),
    *(
        (f'y = Pad<mode="{mode}">(x, pads, half)', CUBE, 18)
        for mode in ("constant", "reflect", "edge")
    ),
    *(
        (f'y = Resize<mode="{mode}">(x, none, doubling)', IMAGE, 11)
        for mode in ("nearest", "linear", "cubic")
    ),
    *(
        (f'y = DepthToSpace<blocksize=2, mode="{mode}">(x)', {"x": (2, 8, 2, 3)}, 18)
        for mode in ("DCR", "CRD")
    ),
    *((f"y = LpNormalization<p={p}>(x)", CUBE, 18) for p in (1, 2)),
    (POSITIVE + "y = Div(z, p)", {"x": (3, 1), "z": (2, 3, 4)}, 18),
    (POSITIVE + "y = Pow(p, z)", {"x": (3, 4), "z": (4,)}, 18),
    ("y = Pow(x, two)", CUBE, 18),
    ("y = Gelu(x)", CUBE, 20),
    ('y = Gelu<approximate="tanh">(x)', CUBE, 20),
    ("y = Swish<alpha=1.5>(x)", CUBE, 24),
    ("y = Clip(x, zero, half)", CUBE, 18),
    ("y = Clip<min=-0.5, max=0.5>(x)", CUBE, 7),
    ("y = PRelu(x, slopes)", CUBE, 18),
    ("m = Greater(x, zero)\ny = Where(m, x, z)", {**CUBE, "z": (4,)}, 18),
    ("y = Cast<to=1>(x)", CUBE, 18),
    ("y = CastLike(x, two)", CUBE, 18),
    ('y = Einsum<equation="bqc,bchw->bqhw">(x, z)', {**CUBE, "z": (2, 4, 2, 3)}, 18),
    ("y = ReduceMean<axes=[1], keepdims=0>(x)", CUBE, 11),
    ("y = Concat<axis=-2>(x, z, x)", {**CUBE, "z": (2, 1, 4)}, 18),
    ("unused, y = Split<axis=2>(x, parts)", CUBE, 18),
    ("y, unused = Split<axis=2, split=[3,1]>(x)", CUBE, 9),
    ("y = Slice(x, last, far, last, back)", CUBE, 18),
    ("y = Slice<starts=[1], ends=[3], axes=[1]>(x)", CUBE, 9),
    ("y = Pad<pads=[0,1,0,0,0,2]>(x)", CUBE, 9),
    ("y = Gather<axis=1>(x, picks)", CUBE, 18),
    ("y = GatherElements<axis=2>(x, places)", CUBE, 18),
    ("y = GatherND(x, pairs)", CUBE, 18),
    ("y = Tile(x, repeats)", CUBE, 18),
    ("y = Expand(x, wide)", {"x": (2, 1, 4)}, 18),
    ("y = Reshape(x, flat)", CUBE, 18),
    ("u = Unsqueeze(x, one)\ny = Squeeze(u, one)", CUBE, 18),
    ("y = Transpose<perm=[1,2,0]>(x)", CUBE, 18),
    ("y = SpaceToDepth<blocksize=2>(x)", {"x": (2, 3, 4, 6)}, 18),
    (
        'y = Resize<mode="linear", coordinate_transformation_mode="align_corners">(x, , , sizes)',
        IMAGE,
        18,
    ),
    ('y = Resize<mode="linear">(x, doubling)', IMAGE, 10),
    ('y = Resize<mode="nearest">(x, shrinking)', IMAGE, 10),
    ("y = Dropout(x, half, training)", CUBE, 13),
    ("y = Attention(q, k, v)", HEADS, 23),
    ("y = Attention<is_causal=1, scale=0.3>(q, k, v)", HEADS, 23),
    ("y = Attention(q, k, v, allowed)", HEADS, 23),
    ("y = Attention(q, k, v, m)", {**HEADS, "m": (2, 1, 3, 5)}, 23),
    ("y = Attention<is_causal=1>(q, k, v, , , , lengths)", HEADS, 24),
    (f"y = Attention<{PACKING}, is_causal=1>(q, k, v, m)", {**PACKED, "m": (3, 5)}, 23),
    (
        f"y, a, b = Attention<{PACKING}, is_causal=1>(q, k, v, , pk, pv)",
        {**PACKED, "pk": (2, 2, 4, 2), "pv": (2, 2, 4, 3)},
        23,
    ),
    ('y = Upsample<mode="nearest">(x, doubling)', IMAGE, 9),
    ("y = MaxPool<kernel_shape=[3,2], strides=[2,1], pads=[1,0,1,1]>(x)", IMAGE, 18),
    ("y = AveragePool<kernel_shape=[3,2], strides=[2,2], pads=[1,0,1,1]>(x)", IMAGE, 18),
    ("y = AveragePool<kernel_shape=[2,4], strides=[2,3], ceil_mode=1>(x)", IMAGE, 19),
    ('y = AveragePool<kernel_shape=[3], auto_pad="SAME_UPPER", count_include_pad=1>(x)', CUBE, 11),
    ("y = GlobalAveragePool(x)", IMAGE, 18),
    ("y = GlobalMaxPool(x)", IMAGE, 18),
    ("y = BatchNormalization(x, gains, slopes, slopes, gains)", IMAGE, 7),
    ("y = InstanceNormalization(x, gains, slopes)", IMAGE, 18),
    ("y = GroupNormalization<num_groups=2>(x, gains, slopes)", IMAGE, 21),
    ("y = LayerNormalization(x, gains, slopes)", CUBE, 17),
    ("y = RMSNormalization(x, gains)", CUBE, 23),
    ("y = LRN<size=3, alpha=0.5>(x)", IMAGE, 18),
    ("y = Conv(x, w, b)", {**IMAGE, "w": (3, 4, 1, 1), "b": (3,)}, 18),
    (
        "y = ConvTranspose<strides=[2,2], output_shape=[10,12]>(x, w)",
        {**IMAGE, "w": (4, 3, 3, 3)},
        18,
    ),
]


def spaced(shape, seed):
    """No two values are close, and none is near a kink."""
    count = int(np.prod(shape))
    values = np.random.default_rng(seed).permutation(count) - count // 2 + 0.31 + 0.17 * seed
    return (values * 4 / max(count, 8)).reshape(shape).astype(np.float32)


def model_of(body, shapes, opset):
    declared = ", ".join(
        f"float[{','.join('?' * len(shape))}] {name}" for name, shape in shapes.items()
    )
    used = {name: value for name, value in CONSTANTS.items() if name in body}
    model = graphs.parse(f"({declared}) => (float[] y) {{ {body} }}", opset, **used)
    return graphs.network(model)


def check(network, shapes, static=False, probed=None):
    feed = {name: spaced(shape, seed) for seed, (name, shape) in enumerate(shapes.items())}
    forward = Session(network, Device(threads=1), optimize=False)
    direction = graphs.normal(*forward.run(feed)["y"].shape, seed=7)
    working = trainable(network)
    tensors = probe(working, {name: spaced(shape, 0) for name, shape in (probed or shapes).items()})
    active = trace(working, tensors, shapes).active
    g = builder_for(working, tensors, active, Device(), feed if static else None)
    found = backward(g, working.nodes, {"y": g.input("dy", np.float32)}, active)
    graph = g.finish(["y", *(g.Identity(found[name]) for name in shapes)])
    y, *gradients = Session(graph, Device(threads=1)).run({**feed, "dy": direction}).values()
    assert graphs.relative(y, forward.run(feed)["y"]) < 1e-5
    for name, gradient in zip(shapes, gradients):
        assert gradient.shape == feed[name].shape
        for seed in range(3):
            step = 2e-3 * np.sign(
                graphs.normal(*gradient.shape, seed=seed) + gradient / (gradient.std() + 1e-9)
            )
            above, below = (forward.run({**feed, name: feed[name] + s})["y"] for s in (step, -step))
            change = np.sum((above.astype(float) - below) * direction) / 2
            assert np.sum(gradient * step) == pytest.approx(
                change, abs=3e-3 * float(np.abs(gradient * step).sum()) + 1e-7
            )
    return g


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize(
    ("body", "shapes", "opset"), CASES, ids=[f"{case[0]}@{case[2]}" for case in CASES]
)
def test_rule_matches_finite_differences(body, shapes, opset, static):
    check(model_of(body, shapes, opset), shapes, static)


def test_every_rule_has_a_case():
    assert {node.op_type for case in CASES for node in model_of(*case).nodes} >= RULES.keys()


@pytest.mark.parametrize(
    "body", ["y = Attention<softcap=5.0>(q, k, v)", "a, b, c, y = Attention(q, k, v)"]
)
def test_attention_that_the_rule_does_not_cover_is_a_barrier(body):
    assert not has_rule(model_of(body, HEADS, 23).nodes[0])


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("padding", ["SAME_UPPER", "SAME_LOWER"])
@pytest.mark.parametrize("op", ["Conv", "ConvTranspose"])
@pytest.mark.parametrize("sizes", [(7, 6), (4, 9), (3, 8)])
def test_same_padding_with_a_stride_far_above_the_kernel(sizes, op, padding, static):
    shapes = {"x": (2, 16, *sizes), "w": (16, 16, 1, 2)}
    body = f'y = {op}<strides=[7,5], auto_pad="{padding}">(x, w)'
    check(model_of(body, shapes, 18), shapes, static)


def test_one_graph_serves_other_sizes():
    body = """a = Conv<strides=[2,2], auto_pad="SAME_UPPER">(x, w)
        b = Resize<mode="linear">(a, , doubling)
        c = AveragePool<kernel_shape=[2,2]>(b)
        d = Concat<axis=2>(c, c)
        e = GlobalAveragePool(d)
        y = Mul(d, e)"""
    shapes = {"x": (3, 2, 9, 6), "w": (3, 2, 3, 3)}
    check(model_of(body, shapes, 18), shapes, probed={**shapes, "x": (2, 2, 6, 7)})


@st.composite
def windows(draw, rank, smallest=5):
    def each_axis(low, high, times=1):
        return draw(st.lists(st.integers(low, high), min_size=rank * times, max_size=rank * times))

    padding = draw(st.sampled_from([None, None, None, "SAME_UPPER", "SAME_LOWER", "VALID"]))
    rest = (
        f'auto_pad="{padding}"'
        if padding
        else f"pads={each_axis(0, 2, 2)}, dilations={each_axis(1, 2)}"
    )
    return each_axis(1, 3), each_axis(smallest, 7), f"strides={each_axis(1, 2)}, {rest}"


def check_convolution(body, shapes, static):
    network = model_of(body, shapes, 18)
    try:
        Session(network, Device()).run({name: spaced(shape, 0) for name, shape in shapes.items()})
    except RuntimeFailure:
        assume(False)
    return check(network, shapes, static)


@settings(max_examples=60)
@given(st.integers(1, 3).flatmap(windows), st.sampled_from([1, 2, 4]), st.booleans())
def test_convolution_gradients(window, groups, transposed):
    kernel, sizes, attributes = window
    shapes = {"x": (2, 4, *sizes), "w": (4, 4 // groups, *kernel), "b": (4,)}
    op = "ConvTranspose" if transposed else "Conv"
    check_convolution(f"y = {op}<group={groups}, {attributes}>(x, w, b)", shapes, static=False)


@pytest.mark.skipif(not block_size(), reason="this CPU has no blocked layout in ONNX Runtime")
@pytest.mark.parametrize("batch,depthwise", [(2, True), (2, False), (16, False), (32, False)])
@settings(max_examples=30)
@given(windows(2, smallest=1))
def test_blocked_convolution_gradients(batch, depthwise, window):
    kernel, sizes, attributes = window
    weight = (32, 1) if depthwise else (48, 32)
    shapes = {"x": (batch, 32, *sizes), "w": (*weight, *kernel), "b": weight[:1]}
    body = (
        f"c = Conv<group={32 // weight[1]}, {attributes}>(x, w, b)\nh = Mul(c, half)\ny = Add(h, c)"
    )
    assert isinstance(check_convolution(body, shapes, static=True), BlockedBuilder)
