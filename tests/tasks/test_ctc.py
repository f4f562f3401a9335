import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import helper

from onnx_musco import InputError, compress, evaluate
from onnx_musco.data.labelling import with_labels
from onnx_musco.report.page import render
from onnx_musco.tasks.ctc import edit_distance
from tests.data.samples import opened_images, write
from tests.graphs import normal, parse

ALPHABET = "_abcdefghijk "
LINES = ["_aa_a_bb_c__", "d_e_ _f_g_g_", "__h_ii_j_k__", "_c__a__b____"] * 5
TEXTS = ["aabc", "de fgg", "hijk", "cab"] * 5
FRAMES = np.array([[ALPHABET.index(each) for each in line] for line in LINES])
X = (9 * np.eye(13)[FRAMES] + 0.1 * normal(20, 12, 13)).astype("f")


def recognizer(lost=(), order=range(13), perm=(0, 1, 2), stated=False):
    """It reads an image's row as a frame. The `lost` characters become blanks."""
    weight = np.eye(13, dtype="f")
    weight[list(lost)] = weight[0]
    model = parse(
        f"""(float[n,1,12,13] x) => (float[a,b,13] y) {{
            rows = Squeeze(x, one)
            hidden = MatMul(rows, u)
            logits = MatMul(hidden, w)
            moved = Transpose<perm={list(perm)}>(logits)
            y = Softmax(moved)
        }}""",
        one=np.array([1]),
        u=np.eye(13, 64, dtype="f"),
        w=np.eye(64, 13, dtype="f") @ weight[:, list(order)],
    )
    helper.set_model_props(model, {"character": "\n".join(ALPHABET[1:-1])} if stated else {})
    return model


@given(st.text("abc", max_size=7), st.text("abc", max_size=7))
def test_the_edit_distance_is_levenshteins(first, second):
    @functools.cache
    def plain(a, b):
        if not (a and b):
            return len(a + b)
        return min(plain(a[1:], b) + 1, plain(a, b[1:]) + 1, plain(a[1:], b[1:]) + (a[0] != b[0]))

    assert edit_distance(first, second) == plain(first, second)


@pytest.mark.parametrize("form", [{}, {"order": range(12, -1, -1)}, {"perm": (1, 0, 2)}])
def test_spikes_between_blanks_are_read_as_characters(form):
    result = evaluate([recognizer(**form), recognizer([1], **form)], X[:, None])
    score = result["models"][1]
    assert (result["task"]["name"], score["metric"]) == ("ctc", "characters_to_original")
    assert score["drop"]["value"] == pytest.approx(100 * 3 / 17)


def test_long_events_are_tags():
    assert (
        evaluate(recognizer(), X[:, None, [0, 4, 6, 9]].repeat(3, axis=2))["task"]["name"] == "tag"
    )


def test_transcripts_are_class_indices_or_text(tmp_path):
    models = [recognizer(stated=True), recognizer([1], stated=True)]
    texts = ["xbc", *TEXTS[1:]]
    indices = [[ALPHABET.find(c) for c in text.replace("x", "k").ljust(8, "?")] for text in texts]
    for row, image in enumerate(X):
        write(tmp_path / f"lines/{row}.png", np.uint8(image > 4) * 9)
    rows = "".join(f"lines/{row}.png\t{text}\n" for row, text in reversed([*enumerate(texts)]))
    options = {"val_labels": write(tmp_path / "texts.txt", rows), "preprocess": "raw"}
    for result in (
        evaluate(models, {"x": X[:, None], "labels": np.array(indices)}),
        evaluate(models, tmp_path / "lines", resize="stretch", **options),
    ):
        before, after = result["models"]
        assert (before["metric"], before["doubt"]) == ("characters", None)
        assert before["value"]["value"] == pytest.approx(100 - 100 * 2 / 84)
        assert after["drop"]["value"] == pytest.approx(100 * (14 - 2) / 84)
    with pytest.raises(InputError, match="lists no characters"):
        evaluate(recognizer(), tmp_path / "lines", resize="stretch", **options)
    wrong = {"x": X[:, None], "labels": np.roll(indices, 1, axis=0)}
    assert "near chance" in evaluate(models[0], wrong)["models"][0]["doubt"]


def test_the_report_shows_what_was_read():
    report = compress(recognizer(stated=True), X[:, None], target="macs=2", epochs=0).report
    assert report.after.score.drop.value == 0
    assert {each.after.text for each in report.examples} <= set(TEXTS) and report.examples
    assert "Characters kept (100 - CER)" in render(report)


def test_two_classes_a_frame_are_tags():
    model = parse(
        "(float[n,12,13] x) => (float[n,12,2] y) { logits = MatMul(x, w)\n y = Softmax(logits) }",
        w=np.eye(13, 2, dtype="f"),
    )
    assert evaluate(model, X)["task"]["name"] == "tag"


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("a.txt", '1.png "Hi", you\n0.png 1'),
        ("a.txt", '"Hi", you\t1.png\n1\t0.png'),
        ("a.tsv", 'file\ttext\n1.png\t"""Hi"", you"\n0.png\t1'),
        ("a.csv", 'id;text;file;note\n1;"""Hi"", you";1.png;x\n2;1;0.png;y'),
    ],
)
def test_a_transcript_keeps_its_quotes_and_commas(tmp_path, name, rows):
    for row in range(2):
        write(tmp_path / f"lines/{row}.png", np.zeros((4, 4), np.uint8))
    path = write(tmp_path / name, rows)
    labelled = with_labels(opened_images(tmp_path / "lines"), "transcripts", path)
    assert [*labelled.truth_of(0), *labelled.truth_of(1)] == ["1", '"Hi", you']
