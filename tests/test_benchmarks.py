"""The benchmark command's bookkeeping. The measurements themselves are no tests."""

import re
import subprocess
from xml.etree import ElementTree

import pytest

from benchmarks import __main__ as command
from benchmarks import publish, sources
from benchmarks.picture import picture
from benchmarks.sources import Source, Unavailable, need

ROW = {
    "commit": "abc1234",
    "machine": {"cpu": "A CPU", "cores": "2", "vector_units": "avx2", "onnxruntime": "1.22"},
    "max_drop": 2,
    "allowed": 1,
    "peer_speedup": 1.5,
    "peer_lost": 0.25,
    "speedup": 3.004,
    "lost": 0.5,
}


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "FOLDERS", [tmp_path / "inputs"])
    return tmp_path / "inputs"


def test_the_docs_show_the_stored_results():
    for path, text in publish.published(publish.load(publish.RESULTS)).items():
        assert path.read_text("utf-8") == text, "run: python -m benchmarks --publish"


def test_a_table_gives_the_figures_and_where_they_are_from():
    *_, row, _, origin = publish.table("headline", {"fastest/minilm": ROW}).splitlines()
    assert row == "| all-MiniLM-L6-v2 | Spearman | 1.50× | 0.25 | 3.00× | 0.50 | 2 |"
    assert "A CPU, without VNNI; 2 cores" in origin
    assert "abc1234" in origin


def test_the_picture_puts_speed_up_and_loss_to_the_right():
    drawn = ElementTree.fromstring(picture(publish.rows_of("fastest", {"fastest/vit": ROW}), []))
    dots = {each.get("class"): each for each in drawn.findall("{*}g/{*}circle")}
    assert int(dots["ours"].get("cx")) > int(dots["int8"].get("cx"))
    assert int(dots["ours"].get("cy")) < int(dots["int8"].get("cy"))


def test_a_word_picks_a_table_a_model_or_one_row():
    rows = ["fastest/minilm", "fastest/vit", "plain/minilm"]
    assert command.chosen(rows, ["minilm"]) == ["fastest/minilm", "plain/minilm"]
    assert command.chosen(rows, ["fastest", "fastest/vit"]) == rows[:2]
    assert command.chosen(rows, []) == rows
    with pytest.raises(SystemExit, match="no row is named 'mini'"):
        command.chosen(rows, ["mini"])


def test_a_download_that_breaks_off_leaves_nothing(inputs, monkeypatch):
    def get(path):
        path.write_text("half")
        raise subprocess.CalledProcessError(1, "git", stderr="Cloning\nfatal: no network")

    monkeypatch.setitem(sources.SOURCES, "set", Source("its home", "its layout", get))
    with pytest.raises(Unavailable, match=r"fatal: no network.*its layout.*its home"):
        need("set")
    assert list(inputs.iterdir()) == []


def test_a_row_without_its_inputs_is_skipped_and_the_others_are_stored(inputs, monkeypatch, capsys):
    rows = {"plain/yolov8n": lambda: need("coco-val"), "plain/minilm": lambda: {"lost": 0.123456}}
    monkeypatch.setattr(command, "all_rows", lambda: rows)
    publish.store(results := inputs.with_name("results.json"), "plain/dncnn", ROW)
    command.main(["--results", str(results)])
    assert re.search(r"yolov8n: skipped\. coco-val .*cocodataset\.org", capsys.readouterr().out)
    stored = publish.load(results)
    assert list(stored) == ["plain/dncnn", "plain/minilm"]
    assert stored["plain/minilm"]["lost"] == 0.1235
    assert stored["plain/minilm"]["machine"]["cpu"]
