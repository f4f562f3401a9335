import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco.algebra.chain import Chain, Choice
from onnx_musco.algebra.methods import METHODS
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.techniques.prune.rewrite import kept_indices, narrowed
from tests.graphs import normal, run
from tests.techniques.prune.planting import (
    assert_narrows,
    assert_same_outputs,
    build,
    counts,
    feed,
    ints,
    planted,
    search,
)


def cnn(middle, opset=17, read=4, **given):
    """`middle` turns `a`, which has 4 channels, into `h`."""
    return build(
        f"""(float[n,3,s,s] x) => (float[n,2,height,width] y) {{
            [first] a = Conv<pads=[1,1,1,1]>(x, w1, b1)
            {middle}
            [last] y = Conv(h, w2)
        }}""",
        opset,
        **{"w1": (4, 3, 3, 3), "b1": (4,), "w2": (2, read, 1, 1)} | given,
    )


CONSTANTS = {
    **{"g": (4,), "slope": (4, 1, 1), "variance": np.arange(1, 5, dtype=np.float32)},
    **{"scales": np.array([1, 1, 2, 2], np.float32), "pads": [0, 0, 1, 0, 0, 0, 2, 1]},
    **{"size": [7, 7], "column": [1, -1, 1, 1], "zero": [0], "two": [2], "far": [99]},
}


@pytest.mark.parametrize(
    ("middle", "opset"),
    [
        ("b = BatchNormalization(a, g, b1, g, variance) h = PRelu(b, slope)", 17),
        ("h = InstanceNormalization(a, g, variance)", 17),
        ("b = MaxPool<kernel_shape=[2,2]>(a) h = AveragePool<kernel_shape=[2,2]>(b)", 17),
        ("h = Pad(a, pads)", 17),
        ('h = Pad<pads=[0,0,1,1,0,0,1,1], mode="reflect">(a)', 10),
        ('h = Resize(a, "", scales)', 17),
        ("h = Upsample(a, scales)", 9),
        ('nc = Shape<end=2>(a) to = Concat<axis=0>(nc, size) h = Resize(a, "", "", to)', 17),
        ('h = Resize<axes=[2,3]>(a, "", "", size)', 18),
        ("bias = Reshape(g, column) h = Add(a, bias)", 17),
        ("h = Slice(a, zero, far, two, two)", 17),
        ("h = Concat<axis=2>(a, a)", 17),
    ],
)
def test_channels_pass_through_what_treats_them_one_by_one(middle, opset):
    assert assert_narrows(cnn(middle, opset, **CONSTANTS), {"first": 4})["first"].kind == "channels"


@pytest.mark.parametrize(
    ("op_type", "weight"),
    [("Conv", (4, 1, 3, 3)), ("Conv", (8, 1, 3, 3)), ("ConvTranspose", (4, 2, 2, 2))],
)
def test_a_depthwise_stage_is_a_writer_only(op_type, weight):
    written = weight[0] * weight[1]
    graph = cnn(f"[dw] h = {op_type}<group=4>(a, w, b)", read=written, w=weight, b=(written,))
    width = assert_narrows(graph, {"first": 4})["first"]
    assert (list(width.writers), list(width.readers)) == (["first", "dw"], ["last"])
    assert width.writers["dw"].shape == (4, written // 4)


def test_a_transposed_convolution_reads_and_writes():
    graph = cnn("[up] h = ConvTranspose<strides=[2,2]>(a, w, b)", read=5, w=(4, 5, 2, 2), b=(5,))
    assert_narrows(graph, {"first": 4, "up": 5})


def test_squeeze_and_excitation_joins_the_width_that_it_scales():
    graph = cnn(
        """m = GlobalAveragePool(a) f = Flatten(m) [squeeze] z = Gemm(f, ws) t = Tanh(z)
        [excite] e = Gemm(t, we) r = Reshape(e, back) gate = HardSigmoid(r) h = Mul(a, gate)""",
        ws=(4, 3),
        we=(3, 4),
        back=[-1, 4, 1, 1],
    )
    width = assert_narrows(graph, {"first": 4, "squeeze": 3})["first"]
    assert (list(width.writers), list(width.readers)) == (["first", "excite"], ["squeeze", "last"])


def test_a_map_of_one_channel_does_not_tie_the_channels_that_it_scales():
    graph = cnn("[map] m = Conv(a, w) h = Mul(a, m)", w=(1, 4, 1, 1))
    assert_narrows(graph, {"first": 4})
    assert search(graph)[1]["map"] == "it has a single channel or head"


def split_block():
    """As in YOLOv8: one half is kept, the other is a residual stream, and a Concat has all."""
    return cnn(
        """l, r = Split<axis=1>(a, sizes)
        [inner] i = Conv(r, wi) t = Tanh(i) [outer] o = Conv(t, wo) sum = Add(r, o)
        h = Concat<axis=1>(l, x, r, sum)""",
        **{"w1": (7, 3, 3, 3), "b1": (7,), "wi": (5, 4, 1, 1), "wo": (4, 5, 1, 1)},
        sizes=[3, 4],
        read=14,
    )


def test_widths_may_share_a_writer_and_a_reader():
    widths = assert_narrows(split_block(), {"first#1": 3, "first#2": 4, "inner": 5})
    assert list(widths["first#2"].writers) == ["first", "outer"]
    assert widths["first#2"].readers["last"].tolist() == [[6, 10], [7, 11], [8, 12], [9, 13]]


def test_a_name_stays_when_its_sibling_is_down_to_one_channel():
    graph = split_block()
    smaller = narrowed(graph, {search(graph)[0]["first#1"]: ints(2)})
    assert counts(search(smaller)[0]) == {"first#2": 4, "inner": 5}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.tuples(*(st.sets(st.integers(0, count - 1), min_size=1) for count in (3, 4, 5))))
def test_any_units_can_stay_and_tensors_keep_the_indices_that_are_told(chosen):
    graph = split_block()
    widths, _, tensors = search(graph)
    kept = {width: ints(*sorted(units)) for width, units in zip(widths.values(), chosen)}
    smaller, reference, given = narrowed(graph, kept), planted(graph, kept), feed(graph, 2, 5)
    assert_same_outputs(smaller, reference)
    assert [node.name for node in smaller.nodes] == [node.name for node in graph.nodes]
    remaining = kept_indices(kept, tensors)
    if remaining:
        got, whole = (run(g.computing(remaining).to_proto(), given) for g in (smaller, reference))
        for (axis, indices), part, full in zip(remaining.values(), got, whole):
            np.testing.assert_allclose(part, full.take(indices, axis), atol=1e-5)


@pytest.mark.parametrize(
    "flatten", ["f = Flatten(a)", "t = Transpose<perm=[0,2,3,1]>(a) f = Reshape(t, flat)"]
)
def test_a_flattened_channel_owns_a_column_for_each_place(flatten):
    graph = build(
        f"(float[n,3,2,2] x) => (float[n,5] y) {{ [c] a = Conv(x, w) {flatten} y = Gemm(f, v) }}",
        w=(4, 3, 1, 1),
        v=(16, 5),
        flat=[-1, 16],
    )
    (columns,) = assert_narrows(graph, {"c": 4})["c"].readers.values()
    assert columns.shape == (4, 4)


@pytest.mark.parametrize(
    "choice", [Choice("svd", (2,)), Choice("cp3", (3,)), Choice("tucker2", (2, 3))]
)
def test_chains_are_narrowed_at_their_ends_and_found_again(choice):
    dense = cnn("t = Tanh(a) [mid] h = Conv(t, w, b)", read=5, w=(5, 4, 3, 3), b=(5,))
    layer = find_layers(dense)[1]
    layout = METHODS[choice.method].layout(layer.shape, choice.ranks)
    chain = Chain(choice, tuple(normal(*stage.shape) for stage in layout), layer.bias)
    graph = with_chains(dense, {layer: chain})
    # Widths that were found before the layer was factorized serve as well.
    for widths in (search(graph)[0], search(dense)[0]):
        kept = {widths["first"]: ints(1, 3), widths["mid"]: ints(4)}
        smaller = narrowed(graph, kept)
        assert_same_outputs(smaller, planted(graph, kept))
        found = find_layers(smaller)[1]
        assert (found.name, found.choice, found.shape) == ("mid", choice, (1, 2, 3, 3))


@pytest.mark.parametrize(
    ("middle", "read", "reason"),
    [
        ("h = Conv<group=2>(a, w)", 4, "a grouped convolution"),
        ("h = DepthToSpace<blocksize=2>(a)", 1, "pass through DepthToSpace"),
        ("h = LRN<size=3>(a)", 4, "pass through LRN"),
        ("h = Pad(a, pads)", 5, "Pad works across its channels"),
        ('h = Resize(a, "", scales)', 8, "Resize works across its channels"),
        ("p, i = MaxPool<kernel_shape=[1,1]>(a) f = Cast<to=1>(i) h = Add(p, f)", 4, "MaxPool"),
    ],
)
def test_what_mixes_channels_stops_them(middle, read, reason):
    scales = np.array([1, 2, 1, 1], np.float32)
    graph = cnn(middle, read=read, w=(4, 2, 1, 1), pads=[0, 1, 0, 0, 0, 0, 0, 0], scales=scales)
    widths, reasons, _ = search(graph)
    assert not widths
    assert reason in reasons["first"]


def test_a_depthwise_stage_on_the_input_stays():
    graph = build(
        "(float[n,3,s,s] x) => (float[n,2,s,s] y) { [dw] a = Conv<group=3>(x, w) y = Conv(a, v) }",
        w=(3, 1, 1, 1),
        v=(2, 3, 1, 1),
    )
    assert search(graph)[1]["dw"] == "its channels meet a tensor that cannot be narrowed"
