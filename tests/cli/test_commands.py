import json
import re
import shlex
from pathlib import Path

import numpy as np
import onnx
import pytest

from onnx_musco.cli.main import main
from tests import graphs

COMPRESS = "compress model.onnx --data data.npy --target macs=2 --epochs 0"


def printed_json(command, capsys, status=0):
    capsys.readouterr()
    assert main(shlex.split(f"{command} --json")) == status
    return json.loads(capsys.readouterr().out)


def test_compress_writes_beside_the_model_and_accounts_for_it(files, capsys):
    original = Path("model.onnx").read_bytes()
    assert main(COMPRESS.split()) == 0
    out = capsys.readouterr().out
    for word in ("Parameters", "File size", "MACs", "Latency", "Agreement", "target is met"):
        assert word in out
    speed, loss, file = out.splitlines()[-3:]
    assert speed.startswith("Speed:") and "on 16 unlabelled samples" in loss and "conv1" not in out
    assert f"model.musco.onnx, {Path('model.musco.onnx').stat().st_size / 1e3:.4g} kB" in file
    assert sorted(path.name for path in files.iterdir()) == [
        "data.npy",
        "model.musco.onnx",
        "model.onnx",
    ]
    assert Path("model.onnx").read_bytes() == original
    assert (
        graphs.output_error("model.musco.onnx", "model.onnx", {"x": graphs.images(9, seed=3)}) < 0.1
    )


def test_help_starts_with_the_five_options_that_most_runs_need(capsys):
    assert main(["compress", "--help"]) == 0
    listed = re.findall(r"^[│|] +(--[\w-]+) ", capsys.readouterr().out, re.MULTILINE)
    assert listed[:5] == ["--data", "--val-data", "--target", "--max-drop", "--quantize"]


def test_the_reports_command_repeats_the_run_and_its_plan_replays(files, capsys, rough_fits):
    flags = "--exclude fc --exclude '*3' --input-shape 1x3x8x8 --align 4 --seed 2 --report r.json"
    report = printed_json(
        f"compress model.onnx --data data.npy --target macs=1.5 --epochs 1 {flags}", capsys
    )
    assert report == json.loads(Path("r.json").read_text())
    written = Path("model.musco.onnx").read_bytes()
    Path("model.musco.onnx").unlink()
    assert main(shlex.split(report["command"])[3:]) == 0
    assert Path("model.musco.onnx").read_bytes() == written
    Path("r.json").write_text(json.dumps(report), encoding="utf-16")
    replayed = printed_json("compress model.onnx --plan r.json --fit weights", capsys)
    assert [layer["ranks"] for layer in replayed["layers"]] == [
        layer["ranks"] for layer in report["layers"]
    ]


def test_a_goal_that_is_not_met_exits_with_3(files, capsys, rough_fits):
    assert printed_json(COMPRESS.replace("=2", "=90"), capsys, status=3)["goal_met"] is False
    assert printed_json(f"{COMPRESS} --include fc -o none.onnx", capsys, status=3)["output"] is None
    assert not Path("none.onnx").exists()


def test_evaluate_gives_each_models_top1(files, capsys, rough_fits):
    main([*COMPRESS.split(), "--fit", "weights"])
    samples = {"x": np.load("data.npy")}
    first, second = (graphs.run(path, samples)[0] for path in ("model.onnx", "model.musco.onnx"))
    np.savez("val.npz", **samples, labels=first.argmax(axis=1))
    original, compressed = printed_json(
        "evaluate model.onnx model.musco.onnx --val-data val.npz", capsys
    )["models"]
    assert (original["path"], original["top1"]) == ("model.onnx", 100)
    assert compressed["top1"] == pytest.approx(
        100 * np.mean(first.argmax(axis=1) == second.argmax(axis=1))
    )
    assert compressed["output_error"] == pytest.approx(
        np.linalg.norm(first - second) / np.linalg.norm(first - first.mean()), rel=1e-3
    )


def test_inspect_shows_shares_ranks_and_reasons(files, capsys):
    found = printed_json("inspect model.onnx", capsys)
    layers = {layer["name"]: layer for layer in found["layers"]}
    assert layers["conv1"]["macs"] == 64 * 9 * 32 * 32
    assert sum(layer["macs_share"] for layer in found["layers"]) == pytest.approx(1)
    assert "first layer" in layers["stem"]["reason"]
    assert found["best_macs_cut"] > 3
    onnx.save(
        graphs.convolution(
            graphs.planted(32, 32, 3, 3, rank=5) + 1e-3 * graphs.weight(32, 32, 3, 3)
        ),
        "low.onnx",
    )
    assert printed_json("inspect low.onnx", capsys)["layers"][0]["evbmf_ranks"] == [5, 5]


def test_bench_covers_each_setting(files, capsys):
    timed = printed_json(
        "bench model.onnx model.onnx --threads 1,2 --batch 1 --batch 3 --layers", capsys
    )
    assert [(run["threads"], run["batch"]) for run in timed["runs"]] == [
        (1, 1),
        (1, 3),
        (2, 1),
        (2, 3),
    ]
    model = timed["runs"][1]["models"][1]
    assert 0 < model["p50_ms"] <= model["p90_ms"] <= model["p99_ms"]
    assert model["speedup"]["low"] <= model["speedup"]["value"] <= model["speedup"]["high"]
    assert all(model["layers_ms"][name] > 0 for name in ("stem", "conv1", "conv2", "conv3"))


def test_finetune_writes_its_output(files, capsys, rough_fits):
    main([*COMPRESS.split(), "--fit", "weights"])
    report = printed_json(
        "finetune model.musco.onnx --teacher model.onnx --data data.npy -o tuned.onnx", capsys
    )
    assert report["after"]["file_bytes"] == Path("tuned.onnx").stat().st_size


@pytest.mark.parametrize(
    "command",
    [
        f"{COMPRESS} --verbose",
        "inspect model.onnx",
        "bench model.onnx --layers",
        "evaluate model.onnx --val-data data.npy",
    ],
)
def test_names_from_the_model_stay_text(files, capsys, command, rough_fits):
    model, name = graphs.small_cnn(), "[/red]\x1b[2J:smile:"
    model.graph.node[2].name = name
    onnx.save(model, "model.onnx")
    assert main(command.split()) == 0
    out = capsys.readouterr().out
    assert "\x1b" not in out and ("first layer" in out) == command.startswith(("comp", "insp"))
    assert (r"[/red]\x1b[2J:smile:" in out) == (not command.startswith("evaluate"))


def with_weight(value):
    model = graphs.small_cnn()
    model.graph.initializer[1].raw_data = np.full(32 * 32 * 9, value, np.float32).tobytes()
    return model.SerializeToString()


def with_external_data(location):
    model = graphs.small_cnn()
    onnx.external_data_helper.set_external_data(model.graph.initializer[1], location)
    model.graph.initializer[1].ClearField("raw_data")
    return model.SerializeToString()


BAD_FILES = {
    "empty.onnx": b"",
    "cut.onnx": graphs.small_cnn().SerializeToString()[:5000],
    "text.onnx": b"hello, world",
    "lfs.onnx": b"version https://git-lfs.github.com/spec/v1\n",
    "model.pt": b"PK\x03\x04archive/data.pkl",
    "nan.onnx": with_weight(np.nan),
    "lost.onnx": with_external_data("lost.bin"),
    "short.onnx": with_external_data("text.onnx"),
    "escape.onnx": with_external_data("../outside.bin"),
    "link.onnx": with_external_data("link.bin"),
    "unknown.onnx": graphs.parse(
        "(float[1] x) => (float[1] y) { y = Mystery(x) }"
    ).SerializeToString(),
    "newer.json": b'{"format_version": 4, "layers": []}',
    "huge.json": json.dumps(graphs.plan(conv1=("tucker2", 99, 4))).encode(),
    "stranger.json": json.dumps(graphs.plan(other=("svd", 4))).encode(),
}


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("compress missing.onnx", "missing.onnx"),
        ("compress folder", "directory"),
        ("compress empty.onnx", "not a whole"),
        ("compress cut.onnx", "truncated"),
        ("inspect text.onnx", "ONNX"),
        ("bench lfs.onnx", "git lfs pull"),
        ("compress model.pt", "PyTorch"),
        ("compress nan.onnx", "'w1' holds NaN"),
        ("compress lost.onnx", "lost.bin is missing"),
        ("compress short.onnx", "truncated"),
        ("compress escape.onnx", "outside the folder"),
        ("compress link.onnx", "outside the folder"),
        ("compress unknown.onnx", "Mystery"),
        ("compress model.onnx -o model.onnx", "overwrite"),
        ("compress model.onnx -o folder/../model.onnx", "overwrite"),
        ("compress model.onnx --data data.npy -o data.npy", "overwrite"),
        ("compress model.onnx -o a.json --report a.json", "overwrite"),
        ("compress model.onnx -o nowhere/out.onnx", "cannot write"),
        ("compress model.onnx -o folder", "folder"),
        ("compress model.onnx --report r.pdf", ".json or .html"),
        ("compress model.onnx --data folder", "has no images"),
        ("compress model.onnx --data missing", "missing"),
        ("compress model.onnx --data text.onnx", "not an array"),
        ("compress model.onnx --include nothing* --workdir state", "matches no layer"),
        ("compress model.onnx --exclude nothing", "matches no layer"),
        ("compress model.onnx --target macs=0.5", "above 1"),
        ("compress model.onnx --target speed=2", "not understood"),
        ("compress model.onnx --method qr", "choose from"),
        ("compress model.onnx --steps 0", "--steps"),
        ("compress model.onnx --steps many", "--steps"),
        ("compress model.onnx --rate nan", "--rate"),
        ("compress model.onnx --rate 2 --ranks evbmf", "belongs to"),
        ("compress model.onnx --train-time soon", "10m"),
        ("compress model.onnx --resume", "--workdir"),
        ("compress model.onnx --std 0", "--std"),
        ("compress model.onnx --input-shape x=1x3x9x9", "does not fit"),
        ("compress model.onnx --provider abacus", "unknown provider"),
        ("compress model.onnx --plan text.onnx", "not JSON"),
        ("compress model.onnx --plan newer.json", "upgrade"),
        ("compress model.onnx --plan huge.json", "the most is"),
        ("compress model.onnx --plan stranger.json", "matches no layer"),
        ("compress model.onnx --frobnicate", "--frobnicate"),
        ("evaluate model.onnx", "--val-data"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(files, capfd, command, cause):
    for name, content in BAD_FILES.items():
        Path(name).write_bytes(content)
    Path("folder").mkdir()
    Path("../outside.bin").write_bytes(bytes(32 * 32 * 9 * 4))
    Path("link.bin").symlink_to("../outside.bin")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in files.rglob("*")}

    before = contents()
    assert main(command.split()) == 2
    out, err = capfd.readouterr()
    assert out == "" and err.count("\n") == 1
    assert cause in err
    assert contents() == before


@pytest.mark.parametrize("flags", [[], ["--workdir", "state"]])
def test_resuming_is_suggested_only_with_a_workdir(flags, monkeypatch, capsys):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("onnx_musco.cli.app.run_compress", interrupted)
    assert main(["compress", "model.onnx", *flags]) == 130
    assert ("--resume" in capsys.readouterr().err) == bool(flags)
