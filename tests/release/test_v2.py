"""What release 0cab87e stored. Never loosen these.

In `model.onnx`, the 32 channels of conv1 are 16, twice over. The reports and checkpoints were timed
by the `machine` fixture, with INT8 twice as fast as float.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest

from onnx_musco import compress, finetune
from tests import graphs

STORED = Path(__file__).parent / "v2"
FRESH = {"x": graphs.images(64, seed=9)}
WIDTHS = {"conv1": 16}


@pytest.fixture(autouse=True)
def stored_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "v2"))


def kept_widths(report):
    return {width.name: width.keep for width in report.widths if width.keep}


def replayed(model, data, name, **options):
    """The model and report from a stored report, which must make the same choices as that."""
    stored = json.loads(Path(name).read_text())
    result, report = compress(model, data, plan=name, epochs=0, **options)
    layers = stored["layers"]
    assert graphs.ranks(report) == {
        each["name"]: (each["method"], *each["ranks"]) for each in layers if each["method"]
    }
    assert {layer.name for layer in report.layers if layer.refitted} == {
        each["name"] for each in layers if each["refitted"]
    }
    assert kept_widths(report) == {e["name"]: e["keep"] for e in stored["widths"] if e["keep"]}
    assert report.merged_tokens == stored["merged_tokens"]
    assert (report.quantized, report.float_layers) == (stored["quantized"], stored["float_layers"])
    assert report.after.macs == stored["after"]["macs"]
    return result, report


def test_a_report_with_widths_and_ranks_replays():
    result, report = replayed("model.onnx", "data.npz", "widths.json")
    assert kept_widths(report) == WIDTHS
    assert graphs.parameters(result) == graphs.parameters(onnx.load("compressed.onnx"))
    assert graphs.output_error(result, "model.onnx", FRESH) < 0.1


def test_a_report_with_merged_tokens_and_fewer_heads_replays():
    result, report = replayed("vit.onnx", "patches.npz", "tokens.json")
    assert report.merged_tokens == 32
    assert kept_widths(report) == {"block0_q": 1, "block0_up": 16}
    with np.load("patches.npz") as data:
        assert graphs.output_error(result, "vit.onnx", {"x": data["x"]}) < 0.3


@pytest.mark.parametrize("options", [{}, {"quantize": "int8"}])
def test_a_report_with_int8_replays(options):
    result, report = replayed("model.onnx", "data.npz", "int8.json", **options)
    assert report.float_layers == ["fc"]
    assert "QuantizeLinear" in graphs.operators(result)
    assert graphs.output_error(result, "model.onnx", FRESH) < 0.1


def test_a_plan_with_widths_replays():
    report = compress("model.onnx", "data.npz", plan="plan.json", epochs=0).report
    assert graphs.ranks(report) == {"conv2": ("tucker2", 12, 24)}
    assert kept_widths(report) == WIDTHS


def test_narrowed_chains_are_recompressed_without_nesting():
    chains = ["conv1", "conv2"]
    result, report = compress(
        "compressed.onnx", "data.npz", rate=1.5, align=4, include=chains, epochs=0
    )
    assert graphs.ranks(report) == dict.fromkeys(chains, ("cp3", 20))
    assert graphs.operators(result) == graphs.operators(onnx.load("compressed.onnx"))


def test_narrowed_chains_are_fine_tuned():
    """Their weights are spoiled first, so that training has something to win back."""
    model = onnx.load("compressed.onnx")
    for tensor in model.graph.initializer:
        if tensor.name.startswith("conv2/"):
            spoiled = 1.1 * onnx.numpy_helper.to_array(tensor)
            tensor.CopyFrom(onnx.numpy_helper.from_array(spoiled, tensor.name))
    result, report = finetune(model, "model.onnx", "data.npz", epochs=6)
    assert graphs.ranks(report) == dict.fromkeys(("conv1", "conv2"), ("cp3", 28))
    assert graphs.parameters(result) == graphs.parameters(model)
    before, after = (graphs.output_error(each, "model.onnx", FRESH) for each in (model, result))
    assert after < before


def resumed(workdir, **options):
    """The run must not calibrate again, nor change a stored file."""
    stored = {path: path.read_bytes() for path in Path(workdir).rglob("*.*")}
    activities = set()
    result, report = compress(
        "model.onnx",
        "data.npz",
        align=4,
        workdir=workdir,
        resume=True,
        progress=lambda activity, done, total: total and activities.add(activity),
        **options,
    )
    assert "Fitting layers" in activities and "Surveying the layers" not in activities
    assert all(path.read_bytes() == content for path, content in stored.items())
    assert report.changed and report.goal_met
    return result, report


def test_a_run_without_a_checkpoint_reports_its_calibration():
    """The other tests take the lack of this activity as proof that statistics were reused."""
    activities = set()
    compress(
        "model.onnx",
        "data.npz",
        plan="plan.json",
        epochs=0,
        progress=lambda activity, *_: activities.add(activity),
    )
    assert "Surveying the layers" in activities


@pytest.mark.parametrize(
    ("cut", "epochs", "finished", "left"),
    [
        pytest.param(4, 1, {"conv1", "conv2"}, {"conv3", "fc"}, id="first goal"),
        pytest.param(3, 0, {"conv1"}, {"conv2", "conv3", "fc"}, id="goal in a subfolder"),
    ],
)
def test_a_run_that_stopped_among_the_fits_resumes_to_its_target(
    fitted, cut, epochs, finished, left
):
    result, report = resumed("target", target=f"macs={cut}", epochs=epochs)
    assert {name for name, *_ in fitted} == left
    assert finished <= graphs.ranks(report).keys()
    assert kept_widths(report) == WIDTHS
    assert report.before.macs / report.after.macs >= cut
    assert graphs.output_error(result, "model.onnx", FRESH) < 0.1


def test_a_search_that_stopped_in_its_second_trial_resumes_within_its_limit(fitted, machine):
    machine["int8"] = 0.5
    result, report = resumed("limit", task="other", max_drop=20, quantize="auto", epochs=0)
    first_trial = {("conv1", "cp3", 52), ("conv2", "cp3", 52)}
    assert not first_trial <= set(fitted)
    assert report.before.macs / report.after.macs > 2
    assert report.after.score.drop.value <= 20
    assert graphs.output_error(result, "model.onnx", FRESH) < 0.2
