"""A map behind a steep sigmoid, as text detectors have, in exact and in wrong spellings."""

import numpy as np
import pytest

from onnx_musco.graph.simplify import simplify
from onnx_musco.inputs.agreement import agree, nearly_equal
from tests.graphs import network, normal, parse, run, weight

FEED = {"x": normal(1, 16, 1200, 10)}


def steep():
    model = parse(
        """(float[n,16,h,k] x) => (float[n,1,h,k] y) {
            c = Conv<pads=[1,1,1,1]>(x, w) n = BatchNormalization(c, gain, mean, mean, variance)
            y = Sigmoid(n)
        }""",
        w=weight(1, 16, 3, 3),
        gain=np.float32([3000]),
        mean=np.float32([0.3]),
        variance=np.float32([0.7]),
    )
    return network(model)


def outputs(graph):
    return {"y": run(graph.to_proto(), FEED)[0]}


def test_rounding_that_a_sigmoid_magnifies_is_no_difference():
    original = steep()
    reordered = original.with_weights({"w": original.weights["w"][:, ::-1]})
    (got,) = run(simplify(reordered).to_proto(), {"x": FEED["x"][:, ::-1].copy()})
    wanted = outputs(original)
    assert not nearly_equal(wanted["y"], got)
    assert agree(original, FEED, wanted, {"y": got})


@pytest.mark.parametrize("place", [np.s_[0], np.s_[77, 3]], ids=["border row", "one value"])
@pytest.mark.parametrize("by", [5e-4, 5e-3, np.nan])
def test_a_small_error_in_few_values_is_a_difference(place, by):
    wanted, got = outputs(steep()), outputs(steep())
    got["y"][0, 0][place] += by
    assert not agree(steep(), FEED, wanted, got)


def test_other_shapes_and_other_integers_are_differences():
    wanted = outputs(steep())
    assert not agree(steep(), FEED, wanted, {"y": wanted["y"][:, :, 1:]})
    assert not agree(steep(), FEED, {"y": np.int64([10**6])}, {"y": np.int64([10**6 + 1])})
