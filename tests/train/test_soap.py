import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session, to_device
from onnx_musco.train import soap
from onnx_musco.train.soap import Soap
from tests.graphs import normal


def on_device(gradient):
    return {"w": to_device(gradient.astype("f"), "cpu")}


@pytest.mark.parametrize("brake", [0, 3])
def test_a_bias_takes_the_steps_of_adam_from_the_second_on_or_shorter_ones_where_stiff(brake):
    values, mean, square = normal(5), 0, 0
    optimizer = Soap({"w": 2.0}, {"w": values}, Device())
    for count in range(1, 7):
        gradient = normal(5, seed=count)
        optimizer.step(on_device(gradient), 0.05, brake)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        variance = square / (1 - 0.99**count)
        step = 0.1 * mean / (1 - 0.9**count) / (np.sqrt(variance) + 2 * brake * variance)
        values = values - (count > 1) * step
    np.testing.assert_allclose(optimizer.weight_arrays()["w"], values, atol=1e-5)


@pytest.mark.parametrize(("shape", "largest"), [((12, 12), 99), ((12, 12, 3, 1), 12)])
def test_a_step_is_adams_in_the_eigenbases_of_the_gradients(shape, largest, monkeypatch):
    monkeypatch.setattr(soap, "_LARGEST_BASIS", largest)
    optimizer = Soap({"w": 1.0}, {"w": np.zeros(shape, "f")}, Device())
    gradients = [normal(*shape, seed=seed) for seed in (1, 2)]
    for gradient in gradients:
        optimizer.step(on_device(gradient), 1.0)

    first, second = (gradient.reshape(12, 12, -1).astype(float) for gradient in gradients)
    left, right = (np.linalg.svd(side.reshape(12, -1))[0] for side in (first, first.swapaxes(0, 1)))
    old, new = (np.einsum("oik,oa,ib->abk", each, left, right) for each in (first, second))
    carried = np.einsum("oik,oa,ib->abk", first**2, left**2, right**2)
    square = (0.99 * np.maximum(carried, old**2 * (1 - 0.81 / 0.99)) + new**2) / 1.99
    step = np.einsum("abk,oa,ib->oik", (0.9 * old + new) / 1.9 / np.sqrt(square), left, right)
    np.testing.assert_allclose(optimizer.weight_arrays()["w"], -step.reshape(shape), atol=5e-3)


def test_correlated_inputs_are_fitted_far_sooner_than_without_bases(monkeypatch):
    inputs = normal(400, 16) @ (np.geomspace(1, 0.02, 16)[:, None] * normal(16, 16)) + 3
    moment, wanted = inputs.T @ inputs / 400, normal(12, 16)

    def error_after_training():
        optimizer = Soap({"w": 1.0}, {"w": np.zeros((12, 16), "f")}, Device())
        for step in range(100):
            error = optimizer.weight_arrays()["w"] - wanted
            optimizer.step(on_device(error @ moment), 1 - step / 100)
        return np.sum(error @ moment * error)

    with_bases = error_after_training()
    monkeypatch.setattr(soap._View, "sides", {})
    assert with_bases < 0.2 * error_after_training()


def test_many_weights_share_a_few_sessions_and_step_as_they_would_alone(monkeypatch):
    def stepped(weights):
        optimizer = Soap({name: 1 + len(w) for name, w in weights.items()}, weights, Device())
        for seed in range(10):
            gradients = {name: normal(*w.shape, seed=seed) for name, w in weights.items()}
            optimizer.step({name: to_device(g, "cpu") for name, g in gradients.items()}, 0.01)
        return optimizer.weight_arrays()

    nodes, weights = [], {f"w{rows}": normal(rows, 12) for rows in range(2, 40)}
    monkeypatch.setattr(soap, "Session", lambda g, on: nodes.append(len(g.nodes)) or Session(g, on))
    together = stepped(weights)
    assert sum(nodes) < 100
    np.testing.assert_array_equal(together["w7"], stepped({"w7": weights["w7"]})["w7"])


@settings(max_examples=20)
@given(st.lists(st.integers(1, 12), min_size=1, max_size=4), st.integers(0, 6))
def test_a_restored_optimizer_goes_on_exactly(shape, stop):
    unbroken, restored = (Soap({"w": 1.0}, {"w": normal(*shape)}, Device()) for _ in range(2))
    for count in range(7):
        if count == stop:
            restored.restore(unbroken.snapshot())
        for optimizer in (unbroken, restored)[: 1 + (count >= stop)]:
            optimizer.step(on_device(normal(*shape, seed=count)), 0.01)
    np.testing.assert_array_equal(restored.weight_arrays()["w"], unbroken.weight_arrays()["w"])
    assert 0 < np.abs(restored.weight_arrays()["w"] - normal(*shape)).max() < 1
