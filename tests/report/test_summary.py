from dataclasses import replace

import pytest

from onnx_musco.report.model import Promise, Report, SetReport, Totals
from onnx_musco.report.summary import with_interval
from onnx_musco.report.verdict import verdict
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.task import Score


def score(value, drop, metric="top1", samples=2000, doubt=None):
    intervals = Interval(value, value - 1, value + 1), Interval(drop, drop - 0.5, drop + 0.5)
    return Score(metric, *intervals, 0.1, None, samples, doubt=doubt)


def scores(drop=0.4, **kind):
    return {
        "before": Totals(9, 4_000_000, 9, 6.0, score(92, 0, **kind)),
        "after": Totals(3, 1_000_000, 3, 2.0, score(92 - drop, drop, **kind)),
    }


def report(**changes):
    texts = ("version", "command", "model", "stop", "fitted_on", "scored_on")
    usual = {
        **dict.fromkeys(texts, ""),
        **dict.fromkeys(("layers", "steps", "warnings"), ()),
        **{"format_version": 3, "output": "out.onnx", "changed": True, "goal_met": True},
        **{"deployment": {"provider": "cpu", "threads": 1}, "machine": {}, "seconds": 1},
        **{"speedup": Interval(3, 2.9, 3.1), "timed_shapes": {"x": [2, 3, 8, 8]}},
        **{"max_drop": 1, "promise": Promise(0.9, 0.73, True), **scores()},
    }
    return replace(Report(**usual), **changes)


def test_zero_has_no_sign():
    assert with_interval(Interval(-0.0, -0.004, 0.25)) == "0.00 (0.00 to 0.25)"
    assert with_interval(Interval(-0.001, -0.006, 0.0)) == "0.00 (-0.01 to 0.00)"


def test_the_verdict_gives_speed_loss_and_file():
    assert list(verdict(report()).values()) == [
        "3.00× faster (6 → 2 ms), on input 2×3×8×8 with 1 thread.",
        "0.40 in Top-1 accuracy (92.00 → 91.60), on 2,000 labelled samples. With 90% confidence, "
        "fresh samples like these lose at most 0.73, within --max-drop 1.",
        "out.onnx, 1 MB (4.00× smaller).",
    ]


@pytest.mark.parametrize(
    ("changes", "said", "not_said"),
    [
        ({"changed": False, "output": None}, "none was written", "faster"),
        ({"goal_met": False}, "smaller). It does not meet --target", "none was written"),
        ({"speedup": Interval(0.8, 0.7, 0.9)}, "1.25× slower", "faster"),
        ({"speedup": Interval(1.02, 0.97, 1.05)}, "no measurable change", "faster"),
        ({"promise": None}, "95% interval is -0.10 to 0.90", "confidence"),
        ({"promise": Promise(0.9, 3, False, 5200)}, "about 5,200 scored", "at most"),
        ({"scored_kind": "generated"}, "2,000 generated images. Nothing is promised", "at most"),
        (scores(metric="agreement"), "2,000 unlabelled samples", "accuracy"),
        (scores(metric="custom", samples=0), "0.4 in your own metric (92 → 91.6).", "at most"),
        (scores(doubt="near chance"), "Nothing is promised", "at most"),
        (scores(drop=-0.2), "none in Top-1 accuracy (92.00 → 92.20)", "-0.2"),
        ({"other_sets": [SetReport("", score(80, 0), score(79.4, 0.6))]}, "; 0.60 in", "Nothing"),
        ({"weights_file": "out.onnx.data"}, "out.onnx with out.onnx.data, 1 MB", "none"),
    ],
)
def test_the_verdict_claims_only_what_was_measured(changes, said, not_said):
    text = " ".join(verdict(report(**changes)).values())
    assert said in text and not_said not in text
