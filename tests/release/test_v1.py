"""What release 3f65fce stored. Never loosen these."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from PIL import Image

from onnx_musco import InputError, compress, finetune
from onnx_musco.cli.main import main
from tests import graphs
from tests.data.samples import write

STORED = Path(__file__).parent / "v1"
REPORT = json.loads((STORED / "report.json").read_text())
CHAINS = {e["name"]: (e["method"], *e["ranks"]) for e in REPORT["layers"] if e["method"]}
FRESH = {"x": graphs.images(64, seed=9)}


@pytest.fixture(autouse=True)
def stored_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "v1"))


def test_a_report_replays_as_a_plan():
    result, report = compress("model.onnx", "data.npz", plan="report.json", epochs=0)
    assert graphs.ranks(report) == CHAINS
    assert report.after.macs == REPORT["after"]["macs"]
    refitted = {entry["name"] for entry in REPORT["layers"] if entry["refitted"]}
    assert {layer.name for layer in report.layers if layer.refitted} == refitted
    assert graphs.output_error(result, "model.onnx", FRESH) < 0.1


def test_a_plan_replays():
    report = compress("model.onnx", plan="plan.json", fit="weights").report
    wanted = {"conv1": ("cp3", 24), "conv2": ("cp3", 24), "conv3": ("tucker2", 16, 24)}
    assert graphs.ranks(report) == wanted


def test_chains_are_recompressed_without_nesting():
    result, report = compress(
        "compressed.onnx", "data.npz", rate=1.5, align=4, include=list(CHAINS), epochs=0
    )
    assert graphs.ranks(report) == dict.fromkeys(CHAINS, ("cp3", 32))
    assert graphs.operators(result) == graphs.operators(onnx.load("compressed.onnx"))


def test_chains_are_fine_tuned():
    result, report = finetune("compressed.onnx", "model.onnx", "data.npz", epochs=6)
    assert graphs.ranks(report) == CHAINS
    before = graphs.network(onnx.load("compressed.onnx")).weights
    after = graphs.network(result).weights
    changed = {name.split("/")[0] for name in before if (before[name] != after[name]).any()}
    assert changed == set(CHAINS)


def test_a_half_finished_run_resumes_from_its_pieces(fitted, capsys):
    stored = {path: path.read_bytes() for path in Path("workdir").glob("piece-*")}
    flags = "--target macs=2 --steps 2 --align 8 --epochs 1 --exclude conv3 --workdir workdir"
    assert main(f"compress model.onnx --data data.npz {flags} --resume --json".split()) == 0
    assert [name for name, *_ in fitted] == ["conv2", "fc"]
    first, second = json.loads(capsys.readouterr().out)["steps"]
    assert first["speedup"] == pytest.approx(0.9506243513637458)
    assert second["macs_cut"] >= 2
    assert all(path.read_bytes() == content for path, content in stored.items())
    with np.load("data.npz") as data:
        assert graphs.output_error("model.musco.onnx", "model.onnx", {"x": data["x"]}) < 0.1


def test_a_run_on_images_resumes_with_the_preprocessing_that_it_had():
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (20, 12, 16, 3))):
        write(Path(f"images/{index}.png"), Image.fromarray(np.uint8(pixels)))
    model, options = onnx.load("model.onnx"), {"rate": 2, "align": 8, "epochs": 0, "workdir": "w"}
    unbroken = compress(model, "images", **options).model
    manifest = json.loads(Path("w/checkpoint.json").read_text())
    onnx.helper.set_model_props(model, {"author": "Ultralytics"})
    with pytest.raises(InputError, match="another data"):
        compress(model, "images", resume=True, **options)
    Path("w/checkpoint.json").write_text(json.dumps(manifest | {"format_version": 1}))
    assert compress(model, "images", resume=True, **options).model.graph == unbroken.graph
