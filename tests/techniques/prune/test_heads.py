import numpy as np
import pytest

from tests.techniques.prune.planting import assert_narrows, build, search

CONSTANTS = {
    **{name: [value] for name, value in {"i0": 0, "i1": 1, "i2": 2, "i3": 3, "i4": 4}.items()},
    **{"any": [-1], "i12": [12], "split": [0, 0, 3, 4], "merge": [0, 0, 12]},
    **{"wq": (8, 12), "wk": (8, 12), "wv": (8, 12), "wo": (12, 8), "bq": (12,)},
}
PROJECT = """[q] q0 = MatMul(x, wq) q1 = Add(q0, bq)
    [k] k1 = MatMul(x, wk)
    [v] v1 = MatMul(x, wv)"""
SPLIT = " ".join(
    f"{c}2 = Reshape({c}1, split) {c} = Transpose<perm=[0,2,1,3]>({c}2)" for c in "qkv"
)
SCORE = "kt = Transpose<perm=[0,1,3,2]>(k) scores = MatMul(q, kt)"
NO_MASK = "masked = Identity(scores)"
MIX = "p = Softmax<axis=3>(masked) c = MatMul(p, v)"
MERGE = "ct = Transpose<perm=[0,2,1,3]>(c) h = Reshape(ct, merge)"


def attention(*steps, opset=17, inputs="", outputs="", without=(), **given):
    """Three heads of four channels. The steps turn `x` into `h`."""
    constants = {name: value for name, value in (CONSTANTS | given).items() if name not in without}
    return build(
        f"""(float[n,s,8] x {inputs}) => (float[n,s,8] y {outputs}) {{
            xs = Shape(x) batch = Gather(xs, i0) length = Gather(xs, i1)
            {" ".join(steps)}
            [out] y = MatMul(h, wo)
        }}""",
        opset,
        **constants,
    )


def test_a_head_owns_its_channels_in_all_four_layers():
    graph = attention(PROJECT, SPLIT, SCORE, NO_MASK, MIX, MERGE)
    width = assert_narrows(graph, {"q": 3})["q"]
    owned = np.arange(12).reshape(3, 4).tolist()
    assert {name: each.tolist() for name, each in width.writers.items()} == dict.fromkeys(
        "qkv", owned
    )
    assert {name: each.tolist() for name, each in width.readers.items()} == {"out": owned}
    assert (width.kind, width.products) == ("heads", ("scores", "c"))
    assert (width.tensors["p"][0], width.tensors["p"][1].tolist()) == (1, [[0], [1], [2]])


@pytest.mark.parametrize("heads", ["i3", "any"])
@pytest.mark.parametrize("size", ["i12", "any", "product"])
def test_computed_targets_follow_the_heads(heads, size):
    graph = attention(
        f"split = Concat<axis=0>(batch, length, {heads}, i4)",
        *(PROJECT, SPLIT, SCORE, NO_MASK, MIX),
        "cs = Shape(c) count = Gather(cs, i1) each = Gather(cs, i3) product = Mul(count, each)",
        f"merge = Concat<axis=0>(batch, length, {size})",
        MERGE,
        without=("split", "merge"),
    )
    assert_narrows(graph, {"q": 3})


PICKED = " ".join(f"{c} = Gather(t, at{i})" for i, c in enumerate("qkv"))
SIDE_BY_SIDE = "r = Reshape(f, wide) t = Transpose<perm=[0,2,1,3]>(r) q, k, v = Split<axis=3>(t)"


@pytest.mark.parametrize(
    ("unpack", "second_head"),
    [
        (f"q1, k1, v1 = Split<axis=2>(f) {SPLIT}", [4, 16, 28]),
        (f"r = Reshape(f, five) t = Transpose<perm=[2,0,3,1,4]>(r) {PICKED}", [4, 16, 28]),
        (SIDE_BY_SIDE, [12, 16, 20]),
    ],
)
def test_fused_projections_are_narrowed_in_each_layout(unpack, second_head):
    graph = attention(
        *("[qkv] f = MatMul(x, w)", unpack, SCORE, NO_MASK, MIX, MERGE),
        w=(8, 36),
        five=[0, 0, 3, 3, 4],
        wide=[0, 0, 3, 12],
        **{f"at{i}": np.int64(i) for i in range(3)},
    )
    assert assert_narrows(graph, {"qkv": 3})["qkv"].writers["qkv"][1, ::4].tolist() == second_head


@pytest.mark.parametrize("heads", [3, -1])
@pytest.mark.parametrize(
    ("mask", "shape"),
    [
        ("m = Identity(mask)", "n,1,1,s"),
        ("m = Identity(mask)", "n,3,s,s"),
        ("m = Mul(mask, slopes)", "1,s"),
        ("m = Identity(slopes)", "1"),
        ("to = Concat<axis=0>(batch, i3, length, length) m = Expand(mask, to)", "n,1,1,s"),
        ("to = Shape(scores) m = Expand(mask, to)", "n,1,1,s"),
        ("to = Shape(scores) m = Expand(mask, to)", "n,3,1,s"),
        ("qs = Shape<end=3>(q) to = Concat<axis=0>(qs, length) m = Expand(mask, to)", "n,1,1,s"),
        ("to = Shape(scores) zeros = ConstantOfShape(to) m = Add(zeros, mask)", "s,s"),
    ],
)
def test_masks_and_biases_lose_the_same_heads(mask, shape, heads):
    graph = attention(
        *(PROJECT, SPLIT, SCORE, mask, "masked = Add(scores, m)", MIX, MERGE),
        inputs=f", float[{shape}] mask",
        slopes=(3, 1, 1),
        split=[0, 0, heads, 4],
    )
    assert_narrows(graph, {"q": 3})


def test_rotary_codes_and_a_scale_from_the_head_size_stay_as_they_are():
    graph = attention(
        PROJECT,
        SPLIT,
        """ks = Shape(k) size = Gather(ks, i3) half = Div(size, i2)
        low = Slice(k, i0, half, i3) high = Slice(k, half, size, i3) minus = Neg(high)
        turned = Concat<axis=-1>(minus, low) sin = Sin(angles) cos = Cos(angles)
        a = Mul(k, cos) b = Mul(turned, sin) coded = Add(a, b)
        kt = Transpose<perm=[0,1,3,2]>(coded) scores = MatMul(q, kt)
        real = Cast<to=1>(size) masked = Div(scores, real)""",
        MIX,
        MERGE,
        inputs=", float[s,4] angles",
    )
    assert_narrows(graph, {"q": 3})


def test_a_constant_matrix_for_each_head_goes_with_its_head():
    graph = attention(
        *(PROJECT, SPLIT, "t = Transpose<perm=[0,1,3,2]>(k) kt = MatMul(memory, t)"),
        *("scores = MatMul(q, kt)", NO_MASK, MIX, MERGE),
        memory=(3, 4, 4),
    )
    assert_narrows(graph, {"q": 3})


def test_query_heads_that_share_keys_go_together():
    repeated = " ".join(
        f"""{c}2 = Reshape({c}1, grouped) {c}3 = Transpose<perm=[0,2,3,1,4]>({c}2)
        {c}4 = Expand({c}3, twice) {c} = Reshape({c}4, six)"""
        for c in "kv"
    )
    graph = attention(
        PROJECT,
        "q2 = Reshape(q1, split) q = Transpose<perm=[0,2,1,3]>(q2)",
        "twice = Concat<axis=0>(batch, i3, i2, length, i2)",
        *(repeated, SCORE, NO_MASK, MIX, MERGE),
        **{"wk": (8, 6), "wv": (8, 6), "split": [0, 0, 6, 2]},
        **{"grouped": [0, 0, 3, 1, 2], "six": [0, 6, -1, 2]},
    )
    writers = assert_narrows(graph, {"q": 3})["q"].writers
    assert (writers["q"].shape, writers["k"].shape) == ((3, 4), (3, 2))


def folded(mask, order="0,2,1,3", back="0,2,1,3", unfolded="batch, i3", opset=17):
    return attention(
        PROJECT,
        "rows = Mul(batch, i3) fold = Concat<axis=0>(rows, length, i4)",
        *(
            f"""{c}2 = Reshape({c}1, split) {c}3 = Transpose<perm=[{order}]>({c}2)
            {c} = Reshape({c}3, fold)"""
            for c in "qkv"
        ),
        "kt = Transpose<perm=[0,2,1]>(k) scores = MatMul(q, kt)",
        mask,
        f"""p = Softmax<axis=2>(masked) c = MatMul(p, v)
        unfold = Concat<axis=0>({unfolded}, length, i4) u = Reshape(c, unfold)
        ct = Transpose<perm=[{back}]>(u) h = Reshape(ct, merge)""",
        inputs=", float[n,3,1,s] mask",
        opset=opset,
    )


FOLDED_MASK = "to = Concat<axis=0>(rows, i1, length) m = Reshape(mask, to) masked = Add(scores, m)"


@pytest.mark.parametrize(("mask", "opset"), [(NO_MASK, 17), (FOLDED_MASK, 17), (FOLDED_MASK, 11)])
def test_heads_may_share_an_axis_with_the_batch(mask, opset):
    assert_narrows(folded(mask, opset=opset), {"q": 3})


def test_a_mask_stops_heads_that_are_folded_in_front_of_the_batch():
    order = {"order": "2,0,1,3", "back": "1,2,0,3", "unfolded": "i3, batch"}
    assert_narrows(folded(NO_MASK, **order), {"q": 3})
    assert (
        search(folded(FOLDED_MASK, **order))[1]["q"] == "its heads share an axis with other sizes"
    )


@pytest.mark.parametrize(
    ("steps", "mask"),
    [
        ("h = Attention<q_num_heads=3, kv_num_heads=3, is_causal=1>(q1, k1, v1)", "1"),
        ("h = Attention<q_num_heads=3, kv_num_heads=3>(q1, k1, v1, mask)", "n,3,s,s"),
        (f"{SPLIT} c = Attention(q, k, v, mask) {MERGE}", "3,s,s"),
        (f"{SPLIT} c = Attention(q, k, v, mask) {MERGE}", "s,s"),
        (
            """r = RotaryEmbedding<num_heads=3>(q1, mask, mask)
            h = Attention<q_num_heads=3, kv_num_heads=3>(r, k1, v1)""",
            "n,s,2",
        ),
    ],
)
def test_the_attention_operator_is_narrowed(steps, mask):
    graph = attention(PROJECT, steps, opset=23, inputs=f", float[{mask}] mask")
    assert len(assert_narrows(graph, {"q": 3})["q"].products) == 1


def test_the_attention_operator_may_share_keys_among_heads():
    graph = attention(
        *(PROJECT, "h = Attention<q_num_heads=6, kv_num_heads=3>(q1, k1, v1, mask)"),
        opset=23,
        inputs=", float[n,6,s,s] mask",
        wk=(8, 6),
        wv=(8, 6),
    )
    assert_narrows(graph, {"q": 3})


CACHED = "all = Concat<axis=2>(past, k) kt = Transpose<perm=[0,1,3,2]>(all) wide = MatMul(q, kt)"
GIVEN_KEYS = "kt = Transpose<perm=[0,1,3,2]>(past) scores = MatMul(q, kt)"


@pytest.mark.parametrize(
    ("steps", "outputs", "reason"),
    [
        (f"{SCORE} {NO_MASK} {MIX}", ", float[n,3,s,4] k", "reach the model's output"),
        (f"{CACHED} masked = Slice(wide, i0, length, i3) {MIX}", "", "meet a tensor"),
        (f"{GIVEN_KEYS} {NO_MASK} {MIX}", "", "meet a tensor"),
        ('c, pk, pv = Attention(q, k, v, "", past, past)', "", "meet a tensor"),
        ("c, pk, pv = Attention(q, k, v)", ", float[n,3,s,4] pk", "pass through Attention"),
        (f"{SCORE} masked = Softmax<axis=1>(scores) {MIX}", "", "Softmax works across"),
    ],
)
def test_heads_that_reach_a_cache_or_each_other_stay(steps, outputs, reason):
    graph = attention(
        PROJECT, SPLIT, steps, MERGE, opset=23, inputs=", float[n,3,s,4] past", outputs=outputs
    )
    widths, reasons, _ = search(graph)
    assert "q" not in widths
    assert reason in reasons["q"]


def test_a_single_head_can_lose_only_channels_of_its_values():
    graph = attention(PROJECT, SPLIT, SCORE, NO_MASK, MIX, MERGE, split=[0, 0, 1, 12])
    width = assert_narrows(graph, {"v": 12})["v"]
    assert (width.kind, width.products, list(width.writers)) == ("neurons", ("c",), ["v"])
    assert search(graph)[1]["q"] == "MatMul works across its channels"
