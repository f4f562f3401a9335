import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onnx_musco import compress
from onnx_musco.calibrate.row_weights import pick_rows, row_weights
from onnx_musco.graph.find import find_layers
from tests import graphs
from tests.graphs import normal, parse, relative, weight

WIDTH, TOKENS = 32, 100


def fitted(model, samples):
    plan = graphs.plan(mix=("svd", 8))
    return compress(model, samples, plan=plan, epochs=0).model


def linear(rest, result):
    model = parse(
        f"(float[n,{TOKENS},{WIDTH}] x) => ({result} y) "
        f"{{ z = Relu(x)\np = MatMul(z, w)\nh = Add(p, b)\n{rest} }}",
        w=weight(WIDTH, WIDTH),
        b=normal(WIDTH),
        first=np.int64(0),
        one=np.int64([1]),
        only=np.eye(TOKENS, 1, dtype="f") + np.float32(0.01),
        gain=np.ones(WIDTH, "f"),
    )
    model.graph.node[1].name = "mix"
    return model


def tokens(count, seed, special):
    """The first token varies in the first 8 channels, and all others in the next 8."""
    samples = normal(count, TOKENS, WIDTH, seed=seed)
    samples[:, 0, 8:] = samples[:, 1:, :8] = samples[:, :, 16:] = 0
    samples[:, 0] *= special
    return samples


def test_the_class_token_gets_the_rank():
    model = linear("y = Gather<axis=1>(h, first)", f"float[n,{WIDTH}]")
    assert (
        graphs.output_error(fitted(model, tokens(300, 0, 1)), model, {"x": tokens(20, 1, 1)}) < 0.1
    )


@pytest.mark.parametrize(
    ("rest", "result", "restored"),
    [
        ("m = Mul(h, only)\ny = ReduceSum<keepdims=0>(m, one)", f"float[n,{WIDTH}]", True),
        ("y = Neg(h)", f"float[n,{TOKENS},{WIDTH}]", False),
    ],
)
def test_variance_is_restored_only_for_a_class_token(rest, result, restored):
    model, fresh = linear(rest, result), {"x": normal(300, TOKENS, WIDTH, seed=1)}
    got, wanted = (
        graphs.run(m, fresh)[0].reshape(-1, WIDTH).var(axis=0).sum()
        for m in (fitted(model, normal(300, TOKENS, WIDTH)), model)
    )
    assert (0.85 < got / wanted < 1.15) if restored else (got / wanted < 0.7)


def test_huge_tokens_do_not_take_the_rank():
    model = linear("s = Add(h, z)\ny = LayerNormalization(s, gain)", f"float[n,{TOKENS},{WIDTH}]")
    fresh = {"x": tokens(20, 1, 100)}
    got, wanted = (
        graphs.run(m, fresh)[0][:, 1:] for m in (fitted(model, tokens(300, 0, 100)), model)
    )
    assert relative(got, wanted) < 0.1


def test_each_sample_has_its_own_weights_and_padding_has_none():
    (layer,) = find_layers(graphs.network(linear("y = Neg(h)", f"float[n,{TOKENS},{WIDTH}]")))
    gradient = np.ones((2, 5, WIDTH), "f")
    gradient[0, 1], gradient[1, 3:] = 3, 0
    weights = row_weights([layer], {layer.result: gradient}, samples=2)["mix"]
    np.testing.assert_allclose(weights[0], 0.85 * np.array([1, 9, 1, 1, 1]) / 2.6 + 0.15, rtol=1e-3)
    np.testing.assert_allclose(weights[1], [1, 1, 1, 0, 0], rtol=1e-5)


@given(st.lists(st.floats(0.1, 50), min_size=20, max_size=60), st.floats(0.2, 1))
def test_picked_rows_stand_for_all(values, share):
    wanted, generator = np.array(values) / np.mean(values), np.random.default_rng(0)
    picks, weights = pick_rows(np.tile(wanted, 400), share, generator)
    total = np.bincount(picks % len(values), weights, len(values))
    assert relative(total / 400, wanted) < 0.15
