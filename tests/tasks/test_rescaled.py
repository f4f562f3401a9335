"""How a detector that works on a smaller image is judged."""

import numpy as np
import pytest

from onnx_musco import compress, evaluate
from onnx_musco.report.summary import facts, total_rows
from onnx_musco.tasks.detect.boxes import Detections
from onnx_musco.tasks.detect.task import Detect
from onnx_musco.tasks.task import Compared
from tests import graphs
from tests.techniques.downscale import models


def test_each_loss_counts_for_its_objects_size():
    def boxes(*sides):
        corners = np.array([[0.2 * n, 0, 0.2 * n + side, side] for n, side in sides])
        return Detections(corners, np.full(len(sides), 0.9), np.zeros(len(sides), int))

    small, other_small, medium, large = enumerate([0.04, 0.04, 0.1, 0.3])
    row = Compared(boxes(small, other_small, medium, large), boxes(small, large), None)
    drops = Detect.__new__(Detect).drops_by_size([row] * 3, "map_to_original")
    lost = {size: drop.value for size, drop in drops.items()}
    assert lost == pytest.approx({"small": 50, "medium": 100, "large": 0}, abs=1)


def test_its_boxes_are_compared_and_not_its_rows_and_the_summary_names_the_size(machine):
    model, images = models.detector((64, 64)), 3 * models.pictures((64, 64), 20)
    plan = {"recipe": [{"step": "downscale", "size": 48}]}
    result, report = compress(model, images, plan=plan, task="detect")
    for score in (
        report.to_dict()["after"]["score"],
        evaluate([model, result], images, task="detect")["models"][1],
    ):
        assert score["metric"] == "map_to_original" and score["rescaled"]
        assert score["output_error"] == pytest.approx(score["drop"]["value"] / 100)
    assert not report.before.score.rescaled and report.steps[0].error_on_unlike is None
    assert dict(facts(report))["Resolution"] == "48×48 inside, for an input of 64×64"
    assert any(row[0].endswith("objects") for row in total_rows(report))
    assert any("only the boxes were scored" in warning for warning in report.warnings)


def test_a_model_that_keeps_its_resolution_is_told_why(machine):
    options = {"target": "latency=max", "exclude": ["conv*"], "epochs": 0, "max_drop": 50}
    report = compress(graphs.small_cnn(), graphs.images(40), **options).report
    assert "left alone" in dict(facts(report))["Resolution"]
