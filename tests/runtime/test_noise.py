import numpy as np
import pytest
from scipy import stats

import onnx_musco
from onnx_musco.events import listening
from onnx_musco.graph.network import typed
from onnx_musco.runtime.noise import warn_of_noise
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session
from tests import graphs

FEED = {"x": np.tile(np.float32([0.1, 0.2, 0.9]), (3000, 1))}
CONSTANTS = {"ratio": np.float32(0.25), "yes": np.array(True)}
BRANCH = "{0} () => (float[] {0}) {{ {0} = RandomUniformLike(x) }}"


def model_of(body, opset):
    used = {name: value for name, value in CONSTANTS.items() if name in body}
    return graphs.parse(
        f"(float[n,3] x) => (float[] y) {{ {body}\ny = Cast<to=1>(r) }}", opset, **used
    )


@pytest.mark.parametrize(
    ("body", "opset"),
    [
        ("r = RandomNormal<shape=[3000,3], mean=2.0, scale=3.0>()", 9),
        ("r = RandomUniform<shape=[3000,3], low=-2.0, high=5.0, dtype=11, seed=1.0>()", 21),
        ("r = RandomNormalLike(x)", 17),
        ("d = Cast<to=11>(x)\nu = RandomUniformLike(d)\nr = Add(u, d)", 11),
        ("a = RandomNormalLike(x)\nb = RandomNormalLike(x)\nr = Sub(a, b)", 13),
        ("r = Bernoulli(x)", 15),
        ("r = Multinomial<sample_size=3>(x)", 13),
        ("r = Dropout(x, ratio, yes)", 13),
        ("unused, r = Dropout(x, , yes)", 13),
        (f"r = If<then_branch={BRANCH.format('a')}, else_branch={BRANCH.format('b')}>(yes)", 16),
    ],
)
def test_noise_repeats_and_keeps_its_distribution(body, opset):
    model = model_of(body, opset)
    first, second = (Session(graphs.network(model), Device()) for _ in range(2))
    fixed = first.run(FEED)["y"]
    assert np.array_equal(fixed, first.run(FEED)["y"])
    assert np.array_equal(fixed, second.run(FEED)["y"])
    (real,) = graphs.run(model, FEED)
    assert real.shape == fixed.shape
    # The runtime's own draw is not seeded, so the limit is one that chance never reaches.
    for ours, theirs in zip(fixed.T, real.T):
        assert stats.ks_2samp(ours.round(5), theirs.round(5), method="asymp").statistic < 0.09


def test_a_part_draws_the_same_noise_as_the_whole_and_a_timed_model_its_own():
    network = graphs.network(model_of("h = Relu(x)\nr = RandomNormalLike(h)", 17))
    part = Session(network.computing(["r"], [typed("h", np.float32)]), Device())
    whole = Session(network, Device()).run(FEED)["y"]
    assert np.array_equal(part.run({"h": FEED["x"]})["r"], whole)
    timed = Session(network, Device(), timed=True)
    assert not np.array_equal(timed.run(FEED)["y"], timed.run(FEED)["y"])


def test_noise_that_cannot_be_fixed_is_named():
    with listening(None) as warnings:
        warn_of_noise(graphs.network(graphs.small_cnn()))
        warn_of_noise(graphs.network(model_of("r = RandomNormalLike(x)", 8)))
    assert len(warnings) == 1
    assert "RandomNormalLike cannot be held fixed" in warnings[0]


def test_a_noisy_model_is_compressed_and_stays_noisy():
    model = graphs.parse(
        """(float[n,t,32] x) => (float[n,t,32] y) {
            [first] a = MatMul(x, u)
            r = RandomNormalLike(a)
            h = Add(a, r)
            [second] y = MatMul(h, w)
        }""",
        u=graphs.planted(32, 32),
        w=graphs.planted(32, 32, seed=1),
    )
    plan = graphs.plan(first=("svd", 2), second=("svd", 2))
    result, report = onnx_musco.compress(model, graphs.normal(40, 6, 32), plan=plan, epochs=1)
    assert report.after.score.output_error < 1e-2
    assert "RandomNormalLike" in graphs.operators(result)
    assert any("RandomNormalLike is one fixed draw" in warning for warning in report.warnings)
