import pytest

from onnx_musco.runtime.probe import probe
from onnx_musco.techniques.drop.blocks import find_blocks, without_blocks
from onnx_musco.techniques.tokens.single import without_unread_tokens
from tests import graphs
from tests.graphs import images, normal, parse, small_cnn, weight
from tests.techniques.tokens.models import SPELLINGS, vision_transformer


def blocks_of(network, x):
    return find_blocks(network, probe(network, {"x": x}))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_sublayer_is_a_block_even_where_one_token_is_computed(spelling):
    network, x = graphs.network(vision_transformer(spelling, blocks=2)), images(1, size=16)
    network = without_unread_tokens(network, probe(network, {"x": x}))
    blocks = blocks_of(network, x)
    assert [each.name for each in blocks] == [
        f"block{index}_{last}" for index in range(2) for last in ("out", "down")
    ]
    left = graphs.operators(without_blocks(network, dict.fromkeys(blocks)).to_proto())
    assert "Softmax" not in left and "Relu" not in left and left.count("LayerNormalization") == 1


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("y = Add(a, c)", ["g"]),
        ("y = Add(c, a)", ["g"]),
        ("t = Sigmoid(x) m = Mul(c, t) y = Add(a, m)", ["g"]),
        ("s = Add(a, c) [h] d = MatMul(s, w3) y = Add(a, d)", ["g"]),
        ("[projection] p = MatMul(a, w3) y = Add(p, c)", []),
        ("s = Add(a, c) y = Mul(s, b)", []),
        ("[other] o = MatMul(x, w3) z = Mul(c, o) s = Add(a, z) y = Mul(s, o)", []),
        ("s = Add(a, c) [tied] y = MatMul(s, w2)", []),
        ("m = ReduceMean<axes=[1]>(c) y = Add(a, m)", []),
        ("y = Add(x, c)", []),
    ],
    ids=["plain", "swapped", "mask", "nested", "projected", "leak", "cross", "tied", "mean", "all"],
)
def test_a_block_is_a_function_of_its_shortcut_that_nothing_else_needs(rest, expected):
    model = parse(
        f"""(float[n,8] x) => (float[n,8] y) {{
            [stem] a = MatMul(x, w0) [f] b = MatMul(a, w1) r = Relu(b) [g] c = MatMul(r, w2) {rest}
        }}""",
        **{f"w{seed}": weight(8, 8, seed=seed) for seed in range(4)},
    )
    assert [each.name for each in blocks_of(graphs.network(model), normal(2, 8))] == expected


def test_a_dropped_block_computes_what_a_silent_one_does():
    network, x = graphs.network(small_cnn()), images(3)
    dropped = without_blocks(network, dict.fromkeys(blocks_of(network, x))).to_proto()
    silent = network.with_weights({name: 0 * network.weights[name] for name in ("w2", "b2")})
    assert graphs.output_error(dropped, silent.to_proto(), {"x": x}) < 1e-6
    assert [graphs.operators(dropped).count(each) for each in ("Conv", "Relu", "Add")] == [2, 2, 0]
