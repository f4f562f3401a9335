"""The checks of a score before a limit is judged by it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

from onnx_musco import compress
from onnx_musco.calibrate.collector import StatsCollector
from onnx_musco.cli.main import main
from onnx_musco.tasks.embed import Embed
from onnx_musco.tasks.task import Compared
from tests import graphs
from tests.data.samples import write
from tests.graphs import images, normal, parse, planted, weight
from tests.tasks.models import feeds, giving, judged

QUICK = {"rate": 2, "steps": 1, "align": 4, "epochs": 0, "method": "svd"}


def warned(report, words):
    return [warning for warning in report.warnings if words in warning]


def labelled(task):
    """A model's outputs, its other inputs, and labels that suit them."""
    generator = np.random.default_rng(0)
    if task == "restore":
        clean = generator.random((12, 1, 16, 16), np.float32)
        return clean + 0.03 * normal(*clean.shape), {"noisy": clean + 0.1}, clean
    classes = generator.integers(3, size=(60, 8, 8) if task == "tag" else 300)
    return np.moveaxis(softmax(9 * np.eye(3)[classes], axis=-1), -1, 1), {}, classes


@pytest.mark.parametrize("task", ["classify", "tag", "restore"])
def test_labels_of_other_samples_are_doubted(task):
    outputs, inputs, labels = labelled(task)
    doubts = [
        judged({"y": outputs}, inputs=inputs, labels=each, task=task)[1]["doubt"]
        for each in (labels, np.roll(labels, 1, axis=0))
    ]
    assert doubts[0] is None and "near chance" in doubts[1]


def test_scores_of_other_pairs_are_doubted():
    vectors = normal(400, 8)
    cosines = (vectors[::2] * vectors[1::2]).sum(axis=1)

    def doubt(scores):
        rows = [Compared([[v]], [[v]], (i // 2, scores[i // 2])) for i, v in enumerate(vectors)]
        return Embed.__new__(Embed).against_labels(rows).doubt

    assert doubt(cosines + 2 * normal(200)) is None
    assert "near chance" in doubt(np.roll(cosines, 1)) and "near chance" in doubt(-cosines)


def classifier():
    return parse(
        "(float[n,32] x) => (float[n,4] logits) { a = MatMul(x, u) logits = MatMul(a, v) }",
        u=planted(32, 32, rank=6),
        v=weight(4, 32).T.copy(),
    )


def with_answers(samples):
    return {"x": samples, "labels": graphs.run(classifier(), {"x": samples})[0].argmax(axis=1)}


@pytest.mark.parametrize(("shift", "status"), [(0, 0), (1, 3)])
def test_a_limit_on_wrong_labels_does_not_count_as_met(files, capsys, shift, status):
    data = with_answers(normal(600, 32))
    np.savez("val.npz", x=data["x"], labels=np.roll(data["labels"], shift))
    np.save("data.npy", normal(100, 32, seed=1))
    write(Path("model.onnx"), classifier())
    command = "compress model.onnx --data data.npy --val-data val.npz --max-drop 5 --epochs 0"
    assert main([*command.split(), "--align", "4", "--method", "svd"]) == status
    assert ("says nothing of the result" in capsys.readouterr().out) == bool(status)


@pytest.mark.parametrize("has_labels", [False, True])
def test_classes_that_the_samples_lack_are_named(has_labels):
    data = with_answers(normal(300, 32))

    def missing(kept):
        part = {name: data[name][kept] for name in ["x", "labels"][: 1 + has_labels]}
        report = compress(
            classifier(), normal(50, 32, seed=1), val_data=part, max_drop=5, **QUICK
        ).report
        return warned(report, "classes are missing")

    assert not missing(slice(None))
    (warning,) = missing(data["labels"] % 2 == 0)
    assert warning.startswith("2 of") and "(1, 3)" in warning


def test_a_segmenters_missing_class_has_its_name():
    outputs = {"y": np.float32(9 * np.eye(3)[np.arange(640).reshape(10, 8, 8) % 2])}
    model = giving(outputs, metadata={"names": "['sky', 'road', 'tram']"})
    report = compress(model, feeds(outputs), task="tag", max_drop=5, epochs=0).report
    assert warned(report, "missing from the scored samples (tram)")


@pytest.mark.parametrize(("tail", "unread"), [("MatMul(a, w)", True), ("Relu(a)", False)])
def test_an_output_that_the_score_cannot_see_is_named(tail, unread):
    model = parse(
        f"""(float[n,32] x) => (float[n,4] p, float[n,32] extra) {{
            a = MatMul(x, u) b = MatMul(a, v) p = Softmax(b) extra = {tail}
        }}""",
        u=planted(32, 32),
        v=weight(32, 4),
        w=weight(32, 32),
    )
    report = compress(model, normal(100, 32), max_drop=5, **QUICK).report
    assert report.task.outputs == ["p"]
    assert bool(warned(report, "reads only p, so it cannot move when extra")) == unread


def small_model(batch="n"):
    return parse(
        f"(float[{batch},3,8,8] x) => (float[{batch},10] y) {{ a = Flatten(x) y = MatMul(a, w) }}",
        w=weight(192, 10),
    )


@pytest.fixture
def fitted_rows(monkeypatch):
    """The rows that calibration has seen."""
    rows, gather = set(), StatsCollector.gather

    def noting(self, shard):
        rows.update(row.tobytes() for batch in shard.batches() for row in batch.feed["x"])
        return gather(self, shard)

    monkeypatch.setattr(StatsCollector, "gather", noting)
    return rows


@pytest.mark.parametrize("batch", ["n", 4])
def test_copies_of_scored_samples_are_not_fitted_on(fitted_rows, batch):
    data = images(80)
    scored = np.concatenate([images(9, seed=1), data[22:41]])
    report = compress(small_model(batch), data, val_data=scored, **QUICK).report
    assert len(fitted_rows) > 40 and fitted_rows.isdisjoint(row.tobytes() for row in scored)
    assert report.after.score.samples == len(scored) and warned(report, "left out of the fit")


def test_samples_that_repeat_are_not_both_held_out_and_fitted(fitted_rows):
    report = compress(small_model(), np.tile(images(50), (2, 1, 1, 1)), **QUICK).report
    assert report.after.score.samples == 20 and 30 <= len(fitted_rows) <= 40


@pytest.mark.parametrize(
    ("fitted", "scored", "counts", "words"),
    [
        ("all", "all/val", (24, 10), "left out of the fit"),
        ("all/train", "all", (24, 10), "left out of the score"),
        ("all", "copy", (32, 8), "only a held-out part"),
    ],
)
def test_nested_and_copied_folders_are_kept_apart(
    files, fitted_rows, fitted, scored, counts, words
):
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (40, 8, 8, 3))):
        write(Path("all", "val" if index < 10 else "train", f"{index}.png"), np.uint8(pixels))
    shutil.copytree("all", "copy")
    report = compress(small_model(), fitted, val_data=scored, **QUICK).report
    assert (len(fitted_rows), report.after.score.samples) == counts
    assert warned(report, words)
