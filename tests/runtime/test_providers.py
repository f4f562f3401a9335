"""Other providers, without their hardware: traces are written as ONNX Runtime writes them."""

import os
import subprocess
import sys

import onnxruntime
import pytest

import onnx_musco
from onnx_musco import InputError
from onnx_musco.events import listening
from onnx_musco.graph.find import find_layers
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import InputOptions
from onnx_musco.inputs.samples import open_samples
from onnx_musco.runtime import profile
from onnx_musco.runtime.providers import CPU, CUDA, TENSORRT, Device
from onnx_musco.runtime.session import Session
from onnx_musco.techniques.quantize.int8 import for_timing
from onnx_musco.techniques.quantize.scheme import Scheme
from tests import graphs

NETWORK, FEED = graphs.network(graphs.small_cnn()), {"x": graphs.images(1)}
CORE_ML = "CoreMLExecutionProvider"


def node(name, operator, provider, microseconds=5):
    arguments = {"op_name": operator, "provider": provider}
    return {"cat": "Node", "name": f"{name}_kernel_time", "dur": microseconds, "args": arguments}


def kernel(name, parent, microseconds):
    arguments = {"op_name": parent["args"]["op_name"], "parent_name": parent["name"]}
    return {"cat": "Kernel", "name": name, "dur": microseconds, "args": arguments}


@pytest.fixture
def pretended_gpu(monkeypatch):
    """Sessions run on the CPU. Returns the options that each one gave its first provider."""
    asked = []

    class Pretending(onnxruntime.InferenceSession):
        def __init__(self, model, options, providers, settings):
            super().__init__(model, options, [CPU])
            self.get_providers = lambda: providers
            asked.append(settings[0])

    monkeypatch.setattr(onnxruntime, "InferenceSession", Pretending)
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    return asked


@pytest.mark.skipif(
    "AzureExecutionProvider" not in onnxruntime.get_available_providers(), reason="needs Azure"
)
@pytest.mark.parametrize("command", ["bench", "inspect", "compress"])
def test_a_provider_that_takes_no_node_is_refused(command):
    with pytest.raises(InputError, match="azure takes none of the model's nodes"):
        getattr(onnx_musco, command)(graphs.small_cnn(), graphs.images(5), provider="azure")


def test_a_compiled_node_counts_for_all_that_it_stands_for(monkeypatch):
    on_cpu = [node(f"n{i}", "Conv", CPU) for i in range(10)]
    compiled = [
        node("all", "CoreML_1", CORE_ML),
        node("copy", "MemcpyToHost", CORE_ML),
        *on_cpu[:2],
    ]
    traces = {CPU: on_cpu, CORE_ML: compiled}
    monkeypatch.setattr(profile, "_trace", lambda _, device, *a, **k: [traces[device.provider]])
    assert profile.node_share(NETWORK, Device(CORE_ML), FEED) == pytest.approx(0.8)


def test_the_runtimes_reason_for_falling_back_is_passed_on(pretended_gpu, monkeypatch, capsys):
    class FallingBack(onnxruntime.InferenceSession):
        def __init__(self, model, options, *_):
            super().__init__(model, options, [CPU], [{}])

    monkeypatch.setattr(onnxruntime, "InferenceSession", FallingBack)
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: print("Failed to load libcudnn"))
    with pytest.raises(InputError, match=r"did not start \(Failed to load libcudnn\)"):
        Session(NETWORK, Device(CUDA))
    assert capsys.readouterr().out == ""


def test_compilers_only_time():
    working = [Device(provider).for_work().provider for provider in (CORE_ML, TENSORRT, CUDA)]
    assert working == [CPU, CUDA, CUDA]


def test_only_timed_sessions_may_use_tf32(pretended_gpu):
    Session(NETWORK, Device(CUDA))
    Session(NETWORK, Device(CUDA), timed=True)
    assert pretended_gpu == [{"use_tf32": "0"}, {}]


def test_tensorrt_is_told_of_int8_only_for_a_quantized_model(pretended_gpu, tmp_path):
    quantized = for_timing(NETWORK, Scheme.of(Device(TENSORRT)))
    misleading = NETWORK.with_metadata("about", "DequantizeLinear")
    for model in (misleading, quantized):
        for given in (model, *model.write(tmp_path / "model.onnx")):
            Session(given, Device(TENSORRT), timed=True)
    assert pretended_gpu == [{}, {}, *[{"trt_int8_enable": "True"}] * 2]


def test_int8_on_cuda_is_said_to_gain_no_speed(pretended_gpu, monkeypatch):
    monkeypatch.setattr(Device, "for_work", lambda _: Device())
    monkeypatch.setattr(Session, "bound_repeater", lambda self, feed: lambda: self.run(feed))
    monkeypatch.setattr("onnx_musco.runtime.deployment.node_share", lambda *_: 1.0)
    options = {"provider": "cuda", "quantize": "int8", "exclude": "*"}
    report = onnx_musco.compress(graphs.small_cnn(), graphs.images(20), **options).report
    assert any("cuda computes INT8 layers in float" in each for each in report.warnings)


def test_a_gpus_rounding_does_not_stop_folding_or_batching(pretended_gpu, monkeypatch):
    def rounding(session, feed, run=Session.run):
        error = 1e-3 * len(feed["x"]) * (session.device.provider == CUDA)
        return {name: value * (1 + error) for name, value in run(session, feed).items()}

    monkeypatch.setattr(Session, "run", rounding)
    model = graphs.parse(
        "(float[n,4,3] x) => (float[n,4,3] y) { c = Conv(x, w) y = BatchNormalization(c,v,v,v,v) }",
        w=graphs.weight(4, 4, 1),
        v=1 + abs(graphs.normal(4)),
    )
    options = InputOptions(provider="cuda")
    loaded = LoadedModel.open(model, options)
    data = open_samples(loaded, graphs.normal(6, 4, 3), options, None)
    assert data.stackable
    assert [each.op_type for each in loaded.simplified(data).nodes] == ["Conv"]


def test_cuda_times_are_those_of_kernels_or_none(monkeypatch):
    conv, shape = node("conv1", "Conv", CUDA), node("size", "Shape", CPU, 2)
    events = [conv, shape]
    monkeypatch.setattr(profile, "_trace", lambda *given: [events * given[-1]])
    with listening(None) as warnings:
        assert profile.profile(NETWORK, find_layers(NETWORK), Device(CUDA), FEED).layers == {}
    assert "launched" in warnings[0]
    events += [kernel("gemm", conv, 300), kernel("bias", conv, 40)]
    spent = profile.profile(NETWORK, find_layers(NETWORK), Device(CUDA), FEED)
    assert spent.layers["conv1"] == pytest.approx(340e-6)
    assert spent.operators == pytest.approx({"Shape": 2e-6})


def test_a_half_removed_onnxruntime_gets_one_line_with_the_cure(tmp_path):
    (tmp_path / "onnxruntime").mkdir()
    (tmp_path / "onnxruntime/__init__.py").touch()
    (tmp_path / "onnxruntime_gpu-1.0.dist-info").mkdir()
    (tmp_path / "onnxruntime_gpu-1.0.dist-info/METADATA").write_text("Name: onnxruntime-gpu\n")
    ended = subprocess.run(
        [sys.executable, "-m", "onnx_musco", "--version"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (tmp_path, graphs.ROOT)))},
        capture_output=True,
        text=True,
    )
    assert (ended.returncode, ended.stderr.count("\n")) == (1, 1)
    assert "pip uninstall -y onnxruntime onnxruntime-gpu" in ended.stderr
