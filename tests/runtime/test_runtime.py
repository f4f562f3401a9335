import importlib.util
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest

import onnx_musco
from onnx_musco import InputError
from onnx_musco.algebra.products import add_outer_products
from onnx_musco.graph.load import load
from onnx_musco.runtime import timing
from onnx_musco.runtime.cache import CachedSession
from onnx_musco.runtime.multiplier import RuntimeMultiplier
from onnx_musco.runtime.providers import CPU, CUDA, TENSORRT, Device
from onnx_musco.runtime.session import Session
from tests import graphs
from tests.graphs import images, normal, small_cnn

FEED = {"x": images(2)}
HAS_CUDA = CUDA in onnxruntime.get_available_providers()
needs_cuda = pytest.mark.skipif(not HAS_CUDA, reason="needs a GPU and onnxruntime-gpu")
needs_openvino = pytest.mark.skipif(
    not importlib.util.find_spec("openvino"), reason="openvino is not installed"
)


@pytest.mark.parametrize("provider", ["cuda", "tensorrt"])
@pytest.mark.filterwarnings("ignore:Specified provider")
def test_a_provider_that_is_missing_or_falls_back_is_refused(provider, monkeypatch, capfd):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CPU])
    with pytest.raises(InputError, match=r"not in this build.*onnxruntime-gpu"):
        onnx_musco.bench(small_cnn(), provider=provider)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [TENSORRT, CUDA, CPU])
    monkeypatch.setattr(onnxruntime.InferenceSession, "get_providers", lambda _: [CPU])
    with pytest.raises(InputError, match=r"would have run on the CPU.*onnxruntime-gpu"):
        onnx_musco.compress(small_cnn(), provider=provider)
    assert capfd.readouterr().out == ""


def test_bound_runs_give_the_same_outputs_and_wait_for_the_device(monkeypatch):
    waits, wait = [], onnxruntime.IOBinding.synchronize_outputs
    monkeypatch.setattr(
        onnxruntime.IOBinding, "synchronize_outputs", lambda binding: waits.append(wait(binding))
    )
    outputs = Session(graphs.network(small_cnn()), Device()).bound_repeater(FEED)()
    assert graphs.relative(outputs["y"].numpy(), graphs.run(small_cnn(), FEED)[0]) < 1e-5
    assert len(waits) == 1


@pytest.mark.parametrize("ir_version", [3, 8])
def test_large_weights_reach_the_runtime_unserialized_and_stay_as_they_are(ir_version, monkeypatch):
    branch = "{0} () => (float[] {0}) {{ {0} = MatMul(b, inner) }}"
    model = graphs.parse(
        f"""(float[n,64] x) => (float[n,64] y) {{
            a = MatMul(x, w)
            b = BatchNormalization(a, v, v, v, v)
            y = If<then_branch={branch.format("p")}, else_branch={branch.format("q")}>(yes)
        }}""",
        opset=9,
        ir_version=ir_version,
        v=1 + abs(normal(64)),
        yes=np.array(True),
        **{name: normal(64, 64, seed=seed) for seed, name in enumerate(["w", "inner", "unread"])},
    )
    network, feed = load(model).network, {"x": normal(3, 64)}
    weights = {name: np.array(each, order="F") for name, each in network.weights.items()}
    (wanted,) = graphs.run(network.to_proto(), feed)
    sizes, opening = [], onnxruntime.InferenceSession
    monkeypatch.setattr(
        onnxruntime, "InferenceSession", lambda m, *rest: sizes.append(len(m)) or opening(m, *rest)
    )
    for given in (weights, {name: each.copy() for name, each in weights.items()}):
        got = Session(replace(network, weights=given), Device()).run(feed)["y"]
        assert graphs.relative(got, wanted) < 1e-6
        np.testing.assert_equal(given, network.weights)
    assert max(sizes) < 1.2 * weights["unread"].nbytes


@pytest.mark.parametrize(
    ("newest", "key", "kept"),
    [(False, 1, True), (False, 2, False), (True, 0, False), (True, 1, True)],
)
def test_a_full_cache_keeps_the_first_results_or_the_newest(newest, key, kept, monkeypatch):
    monkeypatch.setattr("onnx_musco.runtime.cache.affordable", lambda size: size)
    network = graphs.network(graphs.parse("(float[1] x) => (float[1] y) { y = Neg(x) }"))
    session = CachedSession(network, Device(), capacity=8, newest=newest)
    for each in (0, 1, None, 2):
        session.run(each, {"x": np.float32([each or 0])})
    assert session.run(key, {"x": np.float32([9])})["y"] == (-key if kept else -9)


@needs_cuda
def test_cuda_keeps_outputs_on_the_device():
    output = Session(graphs.network(small_cnn()), Device(CUDA)).repeater(FEED)()["y"]
    assert output.device_name() == "cuda"
    assert graphs.relative(output.numpy(), graphs.run(small_cnn(), FEED)[0]) < 1e-2


@needs_cuda
def test_cuda_fits_and_fine_tunes():
    result, report = onnx_musco.compress(small_cnn(), images(200), target="macs=2", provider="cuda")
    assert report.steps[0].training[0].steps > 0
    assert graphs.output_error(result, small_cnn(), FEED) < 0.1


@needs_openvino
def test_openvino_computes_the_same():
    outputs = timing.repeater(graphs.network(small_cnn()), Device.named("openvino"), FEED)()
    assert graphs.relative(outputs[0], graphs.run(small_cnn(), FEED)[0]) < 1e-4
    assert (
        "openvino"
        in onnx_musco.compress(
            small_cnn(), rate=2, fit="weights", provider="openvino"
        ).report.machine
    )


@needs_openvino
def test_openvinos_telemetry_is_never_imported():
    script = (
        "import sys, onnx_musco.runtime.openvino as o; o.import_openvino().Core(); "
        "print(*sys.modules)"
    )
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert "openvino._pyopenvino" in modules
    assert "telemetry" not in modules


def test_missing_openvino_names_the_install_step(monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino", None)
    with pytest.raises(InputError, match="pip install openvino"):
        onnx_musco.bench(small_cnn(), provider="openvino")


def test_interleaving_cancels_a_drifting_clock(monkeypatch):
    now = [1.0]
    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])

    def taking(share):
        return lambda: now.__setitem__(0, now[0] * (1 + share))

    times = timing.interleave([taking(0.01), taking(0.005)], seconds=1e9)
    assert times[0, -1, 0] > 1.4 * times[0, 0, 0]
    assert timing.speedup(*times).value == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("seconds", "runs"), [(0.01, 30), (0.5, 9)])
def test_a_slow_model_is_timed_in_fewer_runs(seconds, runs, monkeypatch):
    calls = []
    monkeypatch.setattr(timing.time, "perf_counter", lambda: seconds * len(calls))
    times = timing.interleave([lambda: calls.append(1)], seconds=0)
    assert (len(calls), times.mean()) == (runs, pytest.approx(seconds))


def test_products_on_the_runtime_match_numpy_in_any_layout():
    multiply, left, right = RuntimeMultiplier(Device()), normal(7, 9), normal(9, 5)
    for a in (left, np.asfortranarray(left), np.repeat(left, 2, axis=1)[:, ::2]):
        for b in (right, np.asfortranarray(right)):
            assert graphs.relative(multiply(a, b), left @ right) < 1e-6
    rows, total = normal(9, 1700), np.zeros((1700, 1700), np.float32)
    add_outer_products(total, rows)
    assert graphs.relative(np.triu(total), np.triu(rows.T @ rows)) < 1e-6
