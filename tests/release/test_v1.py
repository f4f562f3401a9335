"""What release 3f65fce stored, and what programs written against it call. Never loosen these."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from PIL import Image

import onnx_musco
from onnx_musco import InputError, compress, finetune
from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.cli.main import main
from tests import graphs
from tests.data.samples import write
from tests.release import surface

STORED = Path(__file__).parent / "v1"
SURFACE = json.loads((STORED / "surface.json").read_text())
REPORT = json.loads((STORED / "report.json").read_text())
CHAINS = {e["name"]: (e["method"], *e["ranks"]) for e in REPORT["layers"] if e["method"]}
FRESH = {"x": graphs.images(64, seed=9)}


@pytest.fixture(autouse=True)
def stored_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "v1"))


def test_every_flag_still_takes_what_it_took():
    now = surface.flags()
    for command, flags in SURFACE["flags"].items():
        assert flags.items() <= now[command].items()


def test_public_names_and_arguments_stay():
    assert set(SURFACE["names"]) <= set(onnx_musco.__all__)
    assert issubclass(InputError, onnx_musco.MuscoError)
    assert onnx_musco.Result._fields == ("model", "report")
    for function, arguments in SURFACE["arguments"].items():
        now = surface.arguments(function)
        assert [each for each in now if each in arguments] == arguments
        added = [each for each in now if each not in arguments]
        assert all(kind == "KEYWORD_ONLY" and default for _, kind, default in added)


@pytest.mark.parametrize("function", SURFACE["options"])
def test_every_option_is_still_known(function):
    call = getattr(onnx_musco, function)
    needed = [
        "missing.onnx"
        for each in inspect.signature(call).parameters.values()
        if each.kind is each.POSITIONAL_OR_KEYWORD
    ]
    with pytest.raises(InputError, match=r"cannot read missing\.onnx"):
        call(*needed, **dict.fromkeys(SURFACE["options"][function]))


@pytest.mark.parametrize("command", SURFACE["json"])
def test_json_fields_keep_their_names_and_types(command, capsys):
    assert main([*command.split(), "--json"]) == 0
    now = surface.field_types(json.loads(capsys.readouterr().out))
    assert set(SURFACE["json"][command]) - now == set()


@pytest.mark.parametrize(
    ("fault", "flags", "status"),
    [
        (None, "--steps 0", 2),
        (None, "--exclude *", 3),
        (onnx_musco.MuscoError("failed"), "--rate 2", 1),
        (KeyboardInterrupt(), "--rate 2", 130),
    ],
)
def test_exit_statuses_stay(fault, flags, status, monkeypatch):
    def failing(*_):
        raise fault

    monkeypatch.setattr(Factorizer, "apply", failing)
    assert main(f"compress model.onnx --data data.npz {flags}".split()) == status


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


def test_a_half_finished_run_resumes_from_its_pieces(monkeypatch, capsys):
    fitted, fit = [], Factorizer._fit
    monkeypatch.setattr(
        Factorizer, "_fit", lambda *given: fitted.append(given[1].name) or fit(*given)
    )
    stored = {path: path.read_bytes() for path in Path("workdir").glob("piece-*")}
    flags = "--target macs=2 --steps 2 --align 8 --epochs 1 --exclude conv3 --workdir workdir"
    assert main(f"compress model.onnx --data data.npz {flags} --resume --json".split()) == 0
    assert fitted == ["conv2", "fc"]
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
