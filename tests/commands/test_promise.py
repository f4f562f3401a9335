"""What `--max-drop` promises, from the command to the summary's line."""

import json
from pathlib import Path

import numpy as np
import pytest

from onnx_musco import InputError, compress, evaluate
from onnx_musco.cli.main import main
from onnx_musco.report.verdict import verdict
from tests import graphs
from tests.data.samples import write
from tests.graphs import normal, parse, planted

QUICK = {"epochs": 0, "align": 1, "task": "other"}
FLAGS = ["compress", "model.onnx", "--epochs", "0", "--align", "1", "--report", "report.json"]


def fading():
    weight = sum(0.7**i * planted(32, 32, rank=2, seed=i) for i in range(16))
    return parse("(float[n,32] x) => (float[n,32] logits) { logits = MatMul(x, w) }", w=weight)


def half_used(count, seed=0):
    return normal(count, 32, seed=seed) * np.float32([1] * 16 + [0.02] * 16)


def run(capsys, *flags):
    write(Path("model.onnx"), fading())
    np.save("data.npy", normal(300, 32))
    status = main([*FLAGS, "--data", "data.npy", *flags])
    shown = " ".join("".join(capsys.readouterr()).split())
    return status, json.loads(Path("report.json").read_text()), shown


def test_the_summary_says_what_is_promised_on_what_and_how_surely(files, capsys):
    np.save("val.npy", normal(300, 32, seed=1))
    flags = ["--val-data", "val.npy", "--task", "other", "--max-drop", "20", "--confidence", "0.95"]
    status, report, shown = run(capsys, *flags)
    promise, drop = report["promise"], report["after"]["score"]["drop"]
    assert status == 0 and drop["value"] < promise["at_most"] < min(drop["high"], 20)
    assert "With 95% confidence, fresh samples like these lose at most" in shown
    fresh = {"x": normal(4000, 32, seed=2)}
    assert 100 * graphs.output_error("model.musco.onnx", fading(), fresh) < 20


def test_samples_that_cannot_vouch_give_the_best_by_the_estimate_and_status_3(files, capsys):
    samples = normal(20, 32, seed=1)
    np.savez("val.npz", x=samples, labels=graphs.run(fading(), {"x": samples})[0].argmax(axis=1))
    status, report, shown = run(capsys, "--val-data", "val.npz", "--max-drop", "2.5")
    assert status == 3 and report["changed"] and Path("model.musco.onnx").exists()
    assert report["after"]["score"]["drop"]["value"] <= 2.5 < report["promise"]["at_most"]
    assert report["promise"]["samples_needed"] > 20 and "Nothing is promised" in shown


def test_the_limit_holds_on_each_set(files):
    data, unlike, paths = half_used(300), normal(200, 32, seed=2), ["like.npy", "unlike.npy"]
    np.save("like.npy", half_used(200, seed=1))
    np.save("unlike.npy", unlike)
    one, both = (
        compress(fading(), data, val_data=sets, max_drop=25, **QUICK)
        for sets in ("like.npy", paths)
    )
    errors = [graphs.output_error(each.model, fading(), {"x": unlike}) for each in (one, both)]
    assert both.report.changed and errors[1] < 0.25 < errors[0]
    (other,) = both.report.other_sets
    assert other.after.drop.value == pytest.approx(100 * errors[1], rel=0.1)
    scored = evaluate([fading(), both.model], paths, task="other")
    assert scored["other_sets"][0]["models"][1]["drop"]["value"] == pytest.approx(
        100 * errors[1], rel=0.1
    )


def test_each_set_takes_its_own_labels(files, capsys):
    write(Path("model.onnx"), fading())
    flags = []
    for wrong in (0, 10):
        samples = normal(100, 32, seed=wrong)
        labels = graphs.run(fading(), {"x": samples})[0].argmax(axis=1)
        labels[:wrong] = (labels[:wrong] + 5) % 32
        np.save(f"x{wrong}.npy", samples)
        np.save(f"y{wrong}.npy", labels)
        flags += ["--val-data", f"x{wrong}.npy", "--val-labels", f"y{wrong}.npy"]

    def accuracies(flags):
        assert main(["evaluate", "model.onnx", "--json", *flags]) == 0
        scored = json.loads(capsys.readouterr().out)
        return [each["models"][0]["top1"] for each in (scored, *scored["other_sets"])]

    assert accuracies(flags) == [100, 90] and accuracies(flags[4:]) == [90]


def test_a_metric_of_ones_own_is_judged_by_its_value_and_nothing_is_promised():
    def metric(model):
        return -100 * graphs.output_error(model, fading(), {"x": normal(50, 32, seed=1)})

    result, report = compress(fading(), normal(200, 32), metric=metric, max_drop=20, **QUICK)
    assert report.goal_met and report.promise.at_most == pytest.approx(-metric(result))
    assert "no interval" in verdict(report)["Loss"]


@pytest.mark.parametrize(
    "options", [{"confidence": 0.9}, *({"confidence": c, "max_drop": 1} for c in (90, 1, 0.2))]
)
def test_a_confidence_that_means_nothing_is_refused(options):
    with pytest.raises(InputError, match="--confidence"):
        compress(fading(), normal(20, 32), **options)
