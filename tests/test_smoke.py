"""A short use of every dependency. `make test-lowest` runs it on their oldest releases."""

import json
import os
from pathlib import Path

import numpy as np
import onnx
import pytest
from PIL import Image

from onnx_musco.cli.main import main
from onnx_musco.tasks.detect.boxes import Detections
from onnx_musco.tasks.detect.precision import mean_precision
from tests import graphs


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("compress --help", 0, "--cores"),
        ("compress", 2, "Missing argument"),
        ("finetune model.onnx -o out.onnx", 2, "--teacher"),
        ("bench model.onnx --cores x", 2, "--cores"),
    ],
)
def test_usage_is_explained(command, status, words, capsys):
    assert main(command.split()) == status
    assert words in "".join(capsys.readouterr())


def test_an_untidy_model_goes_from_images_to_int8_with_no_foreign_log_line(capfd):
    # The stale output size and the unused weight are what ONNX Runtime warns of.
    model = graphs.parse(
        """(float[n,3,8,8] x) => (float[n,16,5,5] y) {
            a = Conv(x, first)
            b = BatchNormalization(a, v, v, v, v)
            c = Relu(b)
            y = Conv(c, second)
        }""",
        first=graphs.weight(32, 3, 3, 3),
        second=graphs.planted(16, 32, 3, 3),
        v=1 + abs(graphs.normal(32)),
        unused=graphs.normal(3),
    )
    onnx.save(model, "untidy.onnx", save_as_external_data=True, location="weights")
    os.link("weights", "backup")
    Path("images").mkdir()
    for index, image in enumerate(graphs.images(30).transpose(0, 2, 3, 1)):
        Image.fromarray(np.uint8(np.clip(128 + 40 * image, 0, 255))).save(f"images/{index}.png")
    Path("data.yaml").write_text("train: images\nval: images\n")
    goal = "--target macs=1.3 --align 4 --method tucker2 --epochs 1 --quantize int8"
    command = f"compress untidy.onnx --data data.yaml {goal} --report report.html --json"
    assert main(command.split()) == 0
    out, err = capfd.readouterr()
    report = json.loads(out)
    assert report["after"]["macs"] <= report["before"]["macs"] / 1.3
    assert report["after"]["score"]["output_error"] < 0.25
    assert "BatchNormalization" not in graphs.operators(onnx.load(report["output"]))
    assert "onnxruntime" not in err.lower()


def test_texts_are_tokenized(capsys):
    vocabulary = {"type": "WordLevel", "vocab": {"?": 0, "a": 1, "b": 2}, "unk_token": "?"}
    tokenizer = {"model": vocabulary, "pre_tokenizer": {"type": "Whitespace"}, "added_tokens": []}
    Path("tokenizer.json").write_text(json.dumps({"version": "1.0", **tokenizer}))
    Path("texts.txt").write_text("a b\nb a b\n")
    body = "(int64[n,t] input_ids) => (float[n,t,8] y) { y = Gather(table, input_ids) }"
    onnx.save(graphs.parse(body, table=graphs.normal(3, 8)), "text.onnx")
    assert main(["evaluate", "text.onnx", "--val-data", "texts.txt", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["models"][0]["samples"] == 2


def test_boxes_are_matched():
    boxes = Detections(np.array([[0.0, 0, 2, 2], [4, 4, 6, 6]]), np.ones(2), np.zeros(2, int))
    found = mean_precision([(boxes, np.zeros(2, bool))], [boxes[:1]])[0]
    assert found == pytest.approx(100 * 51 / 101)
