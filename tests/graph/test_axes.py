"""The table of axes and the shape evaluator, against what ONNX Runtime computes."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco.graph.axes import ELEMENTWISE, OPERATORS, results
from onnx_musco.graph.network import edited, typed
from onnx_musco.graph.shapes import Shapes
from onnx_musco.graph.sizes import Size
from onnx_musco.runtime.probe import probe
from tests.graphs import network, parse, run

CONSTANTS = {
    **{name: np.array([n]) for name, n in {"zero": 0, "one": 1, "two": 2, "back": -1}.items()},
    **{"ends": np.array([0, -1]), "split": np.array([0, 0, 2, -1]), "at": np.array(1)},
    **{"pads": np.array([0, 1, 0, 0, 0, 0]), "scales": np.array([1, 1, 1, 2], np.float32)},
}
_BINARY = "Add Div Equal Greater GreaterOrEqual Less LessOrEqual Max Mean Min Mul Pow PRelu Sub Sum"
_NOT_UNARY = f"{_BINARY} And Cast Mod Not Or Where Xor".split()
_POOLS = ("AveragePool", "LpPool", "MaxPool")

# Nodes that end in `r`, the axes of the inputs x, y and z, the opset, and the carried axes of `r`.
CASES = [
    *(
        (f"r = {op}(x)", "ab", 24 if op == "Swish" else 20, "01")
        for op in sorted(ELEMENTWISE - {*_NOT_UNARY})
    ),
    *((f"r = {op}(x, y)", "abc b1", 17, "012") for op in _BINARY.split()),
    *(
        (f"p = Less(x, y) q = Less(y, x) r = {op}(p, q)", "ab b", 17, "01")
        for op in ("And", "Or", "Xor")
    ),
    *((f"r = {op}<kernel_shape=[2,2]>(x)", "abcd", 18, "01") for op in _POOLS),
    *((f"r = Global{op}(x)", "abcd", 17, "01") for op in _POOLS),
    *((f"r = {op}<keepdims=0>(x, one)", "abc", 18, "01") for op in OPERATORS if "Reduce" in op),
    ("r = ReduceMean<axes=[0,-1]>(x)", "abc", 11, "1"),
    ("r = ReduceSum(x)", "ab", 17, ""),
    ("p = Less(x, y) r = Not(p)", "ab b", 17, "01"),
    ("p = Less(x, y) r = Where(p, x, z)", "ab b a1", 17, "01"),
    ("r = Mod<fmod=1>(x, y)", "ab b", 17, "01"),
    ("r = Cast<to=11>(x)", "ab", 17, "01"),
    ("r = CastLike(x, y)", "ab c", 17, "01"),
    ("r = Attention(x, y, y, z)", "abcd abed a1ce", 23, "02"),
    ("r = Attention<q_num_heads=2, kv_num_heads=2>(x, y, y, z)", "ab4 ac4 bc", 23, "01"),
    ("r = Attention<is_causal=1>(x, y, y)", "abcd abcd", 23, "0"),
    ("r = RotaryEmbedding(x, y, z)", "abc4 ac2 ac2", 23, "02"),
    ("r = RotaryEmbedding<num_heads=2>(x, y, z)", "ab8 ab2 ab2", 23, "01"),
    ("r = BatchNormalization(x, y, z, z, y)", "abc b b", 17, "012"),
    ("r = InstanceNormalization(x, y, z)", "abc b b", 17, "01"),
    ("r = LayerNormalization<axis=1>(x, y)", "abc bc", 17, "0"),
    ("r = RMSNormalization(x, y)", "abc c", 23, "01"),
    ("r = Softmax<axis=1>(x)", "abc", 13, "02"),
    ("r = Softmax<axis=1>(x)", "abc", 11, "0"),
    ("r = LogSoftmax(x)", "abc", 13, "01"),
    ("r = Concat<axis=-2>(x, y)", "abc adc", 17, "02"),
    ("r, other = Split<axis=1>(x)", "a4b", 17, "02"),
    ("r = Slice(x, one, back, one)", "a4b", 17, "02"),
    ("r = Slice<starts=[1], ends=[9]>(x)", "ab", 9, "1"),
    ("r = Gather<axis=1>(x, at)", "abc", 17, "01"),
    ("i = Cast<to=7>(y) r = Gather<axis=1>(x, i)", "abc de", 17, "0123"),
    ("r = MatMul(x, y)", "abcd bde", 17, "0123"),
    ("r = Gemm(x, y, z)", "ab bc c", 17, "01"),
    ("r = Gemm<transA=1, transB=1>(x, y, z)", "ba cb a1", 17, "01"),
    ("r = Transpose<perm=[1,2,0]>(x)", "abc", 17, "012"),
    ("r = Transpose(x)", "abc", 17, "012"),
    ("r = Squeeze(x, one)", "a1b", 17, "01"),
    ("r = Unsqueeze<axes=[0,-2]>(x)", "ab", 11, "13"),
    ("r = Flatten<axis=2>(x)", "abc", 17, "1"),
    ("r = Reshape(x, split)", "ab4", 17, "01"),
    ("r = Reshape(x, ends)", "abc", 17, "0"),
    ("r = Pad(x, pads)", "abc", 17, "02"),
    ('r = Resize<mode="linear">(x, "", scales)', "abcd", 17, "012"),
    ("r = Upsample(x, scales)", "abcd", 9, "012"),
    ('s = Shape(y) r = Resize(x, "", "", s)', "abcd abce", 17, "012"),
    ("s = Shape(y) r = Expand(x, s)", "b1 abc", 17, "12"),
    ("s = Shape(y) r = ConstantOfShape(s)", "ab ab", 17, ""),
]
LENGTHS = st.fixed_dictionaries(dict.fromkeys("abcde", st.integers(2, 4)))


def model_of(body, inputs, opset):
    listed = ", ".join(f"float[{','.join(axes)}] {n}" for n, axes in zip("xyz", inputs.split()))
    model = parse(f"({listed}) => (float[] r) {{ {body} }}", opset, **CONSTANTS)
    model.graph.output[0].ClearField("type")
    return model


def feed_of(inputs, lengths):
    generator = np.random.default_rng(0)
    return {
        name: generator.uniform(0.1, 1.9, [int(lengths.get(a, a)) for a in axes]).astype("f")
        for name, axes in zip("xyz", inputs.split())
    }


def test_every_operator_in_the_table_has_a_case():
    tested = {body.rsplit("= ", 1)[1].replace("<", "(").split("(")[0] for body, *_ in CASES}
    assert tested == set(OPERATORS)


@pytest.mark.parametrize(("body", "inputs", "opset", "carried"), CASES)
@settings(max_examples=2, deadline=None, derandomize=True)
@given(LENGTHS, st.randoms(use_true_random=True))
def test_positions_on_a_carried_axis_can_be_picked_before_the_node(
    body, inputs, opset, carried, lengths, random
):
    if opset > onnx.defs.onnx_opset_version():
        pytest.skip("onnx does not have this opset yet")
    graph, feed = network(model_of(body, inputs, opset)), feed_of(inputs, lengths)
    node = graph.nodes[-1]
    axes = Shapes(graph, probe(graph, feed)).axes(node)
    names = [*dict.fromkeys(name for name in node.input if name), *results(node)]
    values = dict(zip(names, run(graph.computing(names).to_proto(), feed)))
    whole = values["r"]
    assert "".join(str(axis) for axis in range(whole.ndim) if axes.sources(axis)) == carried

    for axis in map(int, carried):
        picks = [*random.choices(range(whole.shape[axis]), k=4), whole.shape[axis] - 1]
        given = {f"in{i}": values[name].copy() for i, name in enumerate(node.input) if name}
        for position, own in axes.sources(axis).items():
            if given[f"in{position}"].shape[own] > 1:
                given[f"in{position}"] = given[f"in{position}"].take(picks, own)
        for place in (place for place, own in axes.sized.items() if own == axis):
            given[f"in{len(node.input) - 1}"][place] = len(picks)
        alone = edited(node, [name and f"in{i}" for i, name in enumerate(node.input)])
        listed = [typed(name, value.dtype) for name, value in given.items()]
        part = replace(graph, nodes=(alone,)).computing(["r"], listed)
        (got,) = run(part.to_proto(), given)
        np.testing.assert_allclose(got, whole.take(picks, axis), atol=1e-5, strict=True)


@pytest.mark.parametrize(("body", "inputs", "opset", "carried"), [c for c in CASES if c[1] != "ab"])
def test_sizes_that_are_known_hold_for_other_inputs(body, inputs, opset, carried):
    if opset > onnx.defs.onnx_opset_version():
        pytest.skip("onnx does not have this opset yet")
    model, other = model_of(body, inputs, opset), dict(zip("abcde", (3, 5, 7, 6, 4)))
    graph = network(model)
    sizes = Shapes(graph, probe(graph, feed_of(inputs, dict.fromkeys("abcde", 2)))).shape("r")
    (result,) = run(model, feed_of(inputs, other))
    known = [axis for axis, size in enumerate(sizes) if other.keys() >= set(size.unknowns)]
    assert set(known) >= set(map(int, carried))
    for axis in known:
        unknowns = [other[name] for name in sizes[axis].unknowns]
        assert sizes[axis].factor * np.prod(unknowns) == result.shape[axis]


def test_a_computed_number_knows_its_value_and_the_axes_that_it_measures():
    body = """s = Shape(x) rows = Gather(s, zero) width = Gather(s, back) half = Div(width, two)
        twice = Mul(rows, two) target = Concat<axis=0>(twice, back, half) r = Reshape(x, target)"""
    graph = network(model_of(body, "ab8", 17))
    shapes = Shapes(graph, probe(graph, feed_of("ab8", {"a": 1, "b": 4})))
    assert shapes.known("target") == [None, -1, 4]
    assert shapes.shape("r") == [Size(2, ("a",)), Size(1, ("b",)), Size(4)]
    assert shapes.dims_used(graph) == {("x", 0), ("x", 2)}
