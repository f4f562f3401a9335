import numpy as np
import pytest

from onnx_musco.graph.costs import count_macs
from onnx_musco.graph.find import find_all
from onnx_musco.runtime.probe import probe
from tests import graphs


def counted(body, opset=18, weights=None, **shapes):
    declared = ", ".join(f"float{list(shape)} {name}" for name, shape in shapes.items())
    model = graphs.parse(f"({declared}) => (float[] y) {{ {body} }}", opset, **weights or {})
    network = graphs.network(model)
    feed = {name: np.ones(shape, np.float32) for name, shape in shapes.items()}
    return count_macs(network, probe(network, feed)), [each.reason for each in find_all(network)]


@pytest.mark.parametrize(
    ("equation", "shapes", "macs"),
    [
        ("bti,io->bto", [(2, 3, 5), (5, 7)], 2 * 3 * 5 * 7),
        ("ij, jk", [(3, 5), (5, 7)], 3 * 5 * 7),
        ("...qd,...kd->...qk", [(2, 1, 3, 5), (1, 4, 7, 5)], 2 * 4 * 3 * 5 * 7),
        ("ij,jk,kl->il", [(2, 3), (3, 5), (5, 7)], 2 * 3 * 5 + 2 * 5 * 7),
        ("ij,ij->ij", [(3, 5), (3, 5)], 0),
        ("ij->ji", [(3, 5)], 0),
    ],
)
def test_einsum_counts_as_the_products_that_it_stands_for(equation, shapes, macs):
    named = dict(zip("abc", shapes))
    assert counted(f'y = Einsum<equation="{equation}">({", ".join(named)})', **named)[0] == macs


def test_an_einsums_weight_is_listed():
    body = 'y = Einsum<equation="bi,io->bo">(x, w)'
    (reason,) = counted(body, weights={"w": graphs.normal(5, 7)}, x=(2, 5))[1]
    assert "weight is inside an Einsum" in reason


def test_attention_counts_both_products_and_holds_no_weights():
    heads, queries, keys, key_width, value_width = 4, 3, 5, 8, 6
    macs = heads * queries * keys * (key_width + value_width)
    packed = "y = Attention<q_num_heads=4, kv_num_heads=2>(q, k, v)"
    assert counted(packed, 23, q=(1, 3, 32), k=(1, 5, 16), v=(1, 5, 12)) == (
        macs,
        ["it has no constant weight"],
    )
    cached = "y, a, b = Attention(q, k, v, , pk, pv)"
    shapes = {"k": (1, 2, 3, 8), "v": (1, 2, 3, 6), "pk": (1, 2, 2, 8), "pv": (1, 2, 2, 6)}
    assert counted(cached, 23, q=(1, 4, 3, 8), **shapes)[0] == macs
