"""The original graph, run by ONNX Runtime at sizes other than the probed ones, is the reference."""

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco.graph.find import find_layers
from onnx_musco.runtime.probe import probe
from onnx_musco.techniques.tokens.single import without_unread_tokens
from tests.graphs import network, normal, parse, run, weight

INTEGERS = {
    "zero": 0,
    "one": 1,
    "last": -1,
    "at0": [0],
    "at1": [1],
    "at2": [2],
    "at3": [3],
    "back": [-1],
    "end": [2**63 - 1],
    "by_width": [-1, 2],
    "heads": [0, 0, 4, 2],
    "merged": [0, 0, 8],
}
READS = {
    "first": "y = Gather<axis=1>(z, zero)",
    "second": "y = Gather<axis=-2>(z, at1)",
    "last": "y = Gather<axis=1>(z, last)",
    "last by slice": "y = Slice(z, back, end, at1)",
    "second by slice": "y = Slice(z, at1, at2, at1)",
}
PROJECTIONS = "q0 = MatMul(x, wq) q = Add(q0, bias) k = MatMul(x, wk) v = MatMul(x, wv)"
CONSTANT_TARGETS = "split = Identity(heads) join = Identity(merged)"
COMPUTED_TARGETS = """shape = Shape(x) both = Slice(shape, at0, at2)
    split = Concat<axis=0>(both, by_width) join = Concat<axis=0>(both, back)"""
SPELLED_OUT = """
    q1 = Reshape(q, split) q2 = Transpose<perm=[0,2,1,3]>(q1)
    k1 = Reshape(k, split) k2 = Transpose<perm=[0,2,3,1]>(k1)
    v1 = Reshape(v, split) v2 = Transpose<perm=[0,2,1,3]>(v1)
    s0 = MatMul(q2, k2) s1 = Add(s0, mask) s2 = Softmax<axis=3>(s1)
    c0 = MatMul(s2, v2) c1 = Transpose<perm=[0,2,1,3]>(c0) c = Reshape(c1, join)"""
FUSED_NORM = "n = LayerNormalization(r, bias, bias)"
PLAIN_NORM = """m = ReduceMean<axes=[-1]>(r) d = Sub(r, m) d2 = Mul(d, d)
    var = ReduceMean<axes=[-1]>(d2) sd = Sqrt(var) n = Div(d, sd)"""


def graph(body, inputs="float[b,s,8] x", outputs=("y",), opset=17):
    weights = {name: weight(8, 8, seed=i) for i, name in enumerate(("wq", "wk", "wv", "wo", "w"))}
    weights |= {name: np.array(value, np.int64) for name, value in INTEGERS.items()}
    listed = ", ".join(f"float[] {name}" for name in outputs)
    return parse(f"({inputs}) => ({listed}) {{ {body} }}", opset, bias=normal(8), **weights)


def block(attention, read="first", norm=FUSED_NORM, mask="b,1,s,s", **options):
    body = f"""{PROJECTIONS} {attention} o = MatMul(c, wo) r = Add(o, x) {norm}
        h = MatMul(n, w) g = Erf(h) z = Mul(g, n) {READS[read]}"""
    return graph(body, f"float[b,s,8] x, float[{mask}] mask", **options)


def feed(model, batch, length):
    sizes = {"b": batch, "s": length}
    return {
        value.name: normal(
            *(dim.dim_value or sizes[dim.dim_param] for dim in value.type.tensor_type.shape.dim)
        )
        for value in model.graph.input
    }


def shortened(model):
    """The results of the layers that now see one token, once the outputs were compared.

    The probe has as many tokens as there are heads.
    """
    before, sample = network(model), feed(model, 1, 4)
    tensors = probe(before, sample)
    after = without_unread_tokens(before, tensors)
    for sizes in ((3, 5), (2, 2), (1, 4)):
        inputs = feed(model, *sizes)
        for got, wanted in zip(run(after.to_proto(), inputs), run(model, inputs), strict=True):
            np.testing.assert_allclose(got, wanted, rtol=1e-4, atol=1e-5, strict=True)
    for node in after.nodes:
        onnx.defs.get_schema(node.op_type, before.opset)
    layers, now = find_layers(after), probe(after, sample)
    assert [(a.name, a.result) for a in layers] == [(b.name, b.result) for b in find_layers(before)]
    assert without_unread_tokens(after, now) is after
    results = {layer.result for layer in layers if now[layer.result] != tensors[layer.result]}
    assert results or after is before
    return results


@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize("targets", [CONSTANT_TARGETS, COMPUTED_TARGETS], ids=["fixed", "computed"])
def test_only_keys_and_values_are_computed_for_all_tokens(read, targets):
    assert shortened(block(targets + SPELLED_OUT, read)) == {"q", "o", "h"}


@pytest.mark.parametrize("mask", ["b,1,1,s", "s,s", "s", "1,4,s,s"])
def test_a_mask_is_cut_only_where_it_has_a_row_for_each_query(mask):
    assert shortened(block(COMPUTED_TARGETS + SPELLED_OUT, "second", mask=mask)) == {"q", "o", "h"}


@pytest.mark.parametrize("opset", [9, 11, 13])
def test_old_opsets_with_a_spelled_out_norm_are_cut_too(opset):
    model = block(CONSTANT_TARGETS + SPELLED_OUT, "second", PLAIN_NORM, opset=opset)
    assert shortened(model) == {"q", "o", "h"}


@pytest.mark.parametrize(
    ("targets", "wanted"), [(CONSTANT_TARGETS, [0, 1, 4, 2]), (COMPUTED_TARGETS, [0, 1, -1, 2])]
)
def test_the_target_of_the_heads_is_a_constant_that_keeps_their_count_open(targets, wanted):
    model = block(targets + SPELLED_OUT)
    after = without_unread_tokens(network(model), probe(network(model), feed(model, 1, 4)))
    assert after.constants[after.nodes[after.producers["q1"]].input[1]].tolist() == wanted


@pytest.mark.skipif(onnx.defs.onnx_opset_version() < 24, reason="it has no Attention yet")
@pytest.mark.parametrize(
    ("causal", "read", "wanted"),
    [(0, "second", {"q", "o", "h"}), (1, "last", {"q", "o", "h"}), (1, "second", {"o", "h"})],
)
def test_the_attention_operator_takes_one_query_where_that_is_exact(causal, read, wanted):
    attention = f"c = Attention<q_num_heads=4, kv_num_heads=4, is_causal={causal}>(q, k, v, mask)"
    assert shortened(block(attention, read, opset=23)) == wanted


@pytest.mark.skipif(onnx.defs.onnx_opset_version() < 24, reason="it has no RotaryEmbedding yet")
def test_rotary_angles_are_cut_with_their_token():
    body = f"z0 = MatMul(x, w) z = RotaryEmbedding<num_heads=2>(z0, cos, cos) {READS['last']}"
    assert shortened(graph(body, "float[b,s,8] x, float[b,s,2] cos", opset=23)) == {"z0"}


def test_nothing_changes_if_another_output_has_all_tokens():
    assert not shortened(block(COMPUTED_TARGETS + SPELLED_OUT, outputs=("y", "z")))


@pytest.mark.parametrize(
    "reading",
    [
        "a = Gather<axis=1>(z, zero) e = Gather<axis=1>(z, last) y = Add(a, e)",
        "y = Slice(z, at3, end, at1)",
        "y = Slice(z, back, at3, at1, back)",
        "y = Gather<axis=2>(z, zero)",
        "shape = Shape(z) a = Gather<axis=1>(z, at0) y = Expand(a, shape)",
        "a = Softmax<axis=1>(z) y = Gather<axis=1>(a, zero)",
        "a = LayerNormalization<axis=1>(z, x) y = Gather<axis=1>(a, zero)",
        "a = ReduceMean<axes=[1]>(z) e = Sub(z, a) y = Gather<axis=1>(e, zero)",
        "a = Concat<axis=1>(x, z) y = Gather<axis=1>(a, one)",
        "a = Slice(z, at1, end, at1) y = Gather<axis=1>(a, zero)",
        "shape = Shape(x) a = Expand(z, shape) y = Gather<axis=1>(a, zero)",
        "a = CumSum(z, one) y = Gather<axis=1>(a, last)",
    ],
)
def test_nothing_changes_if_other_tokens_count(reading):
    assert not shortened(graph(f"z = MatMul(x, w) {reading}"))


@pytest.mark.parametrize(
    ("target", "axis"),
    [
        ("Concat<axis=0>(length, batch, back)", 0),
        ("Concat<axis=0>(batch, four, back)", 1),
        ("Concat<axis=0>(back, eight)", 0),
    ],
)
def test_a_reshape_that_keeps_tokens_only_at_the_probed_sizes_is_not_passed(target, axis):
    body = f"""shape = Shape(x) batch = Gather(shape, at0) length = Gather(shape, at1)
        four = Add(at2, at2) eight = Gather(shape, at2) target = {target}
        z = MatMul(x, w) a = Reshape(z, target) y = Gather<axis={axis}>(a, last)"""
    assert not shortened(graph(body))


@pytest.mark.parametrize(
    "between",
    [
        "e, f = Split<axis=2>(z) a = Mul(e, f)",
        "e = Slice(z, at0, at3, at2) f = Slice(z, at3, end, back) a = Concat<axis=2>(f, e)",
        "e = Gather<axis=2>(z, heads) a = ReduceMin<axes=[2]>(e)",
        "e = Unsqueeze(z, at0) a = Squeeze(e, at0)",
        "e = Unsqueeze(z, at1) a = ReduceSum<keepdims=0>(e, at1)",
        "e = Shape(z) f = Gather(e, last) g = Cast<to=1>(f) a = Div(z, g)",
    ],
)
def test_what_acts_on_channels_is_passed(between):
    assert shortened(graph(f"z = MatMul(x, w) {between} y = Gather<axis=1>(a, one)")) == {"z"}


def test_a_gemm_on_tokens_without_a_batch_is_cut():
    model = graph("z = Gemm(x, w, x) y = Gather(z, last)", "float[s,8] x")
    before = network(model)
    after = without_unread_tokens(before, probe(before, feed(model, 1, 4)))
    assert probe(after, feed(model, 1, 4))["z"].shape == (1, 8)
    inputs = feed(model, 1, 6)
    np.testing.assert_allclose(run(after.to_proto(), inputs), run(model, inputs), atol=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.integers(0, 2), st.integers(0, 2), st.sampled_from([0, 1, -1]))
def test_tokens_are_followed_through_any_transpose_and_merge(order, merged, axis, position):
    """The probe's batch of 1 makes every merge with the batch look harmless."""
    entries = [f"s{i}" for i in range(4)]
    entries[merged : merged + 2] = ["back"]
    sizes = " ".join(f"s{i} = Gather(shape, at{i})" for i in range(4))
    index = {0: "zero", 1: "one", -1: "last"}[position]
    read = order[axis + (axis > merged)]
    if read == 0 and axis != merged:
        index = "zero"
    model = graph(
        f"""z = MatMul(x, w) a = Reshape(z, heads) t = Transpose<perm={list(order)}>(a)
        shape = Shape(t) {sizes} target = Concat<axis=0>({", ".join(entries)})
        r = Reshape(t, target) y = Gather<axis={axis}>(r, {index})"""
    )
    cut = shortened(model)
    assert cut == ({"z"} if read == 1 and axis != merged else set())
