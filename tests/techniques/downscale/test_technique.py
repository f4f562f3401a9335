import numpy as np
import pytest

from onnx_musco import InputError, compress, finetune
from tests import graphs
from tests.techniques.downscale import models
from tests.techniques.tokens.models import vision_transformer

FASTEST = {"target": "latency=max", "max_drop": 30, "task": "other", "epochs": 0}
SIZE = (64, 64)


def plain_images(count, seed=0):
    """Of one colour each, so that a smaller size loses little."""
    return graphs.normal(count, 3, 1, 1, seed=seed) * np.ones((16, 16), "f")


def steps(report):
    return [entry["step"] for entry in report.recipe]


def plan(*before, size=48, after=()):
    return {"recipe": [*before, {"step": "downscale", "size": size}, *after]}


def test_the_fastest_model_is_downscaled_by_default_and_its_plan_replays(machine):
    model, data = graphs.small_cnn(size=16), plain_images(30)
    result, report = compress(model, data, **FASTEST)
    assert "downscale" in steps(report) and report.after.macs < report.before.macs / 1.2
    assert result.graph.input == model.graph.input and result.graph.output == model.graph.output
    assert graphs.output_error(result, model, {"x": plain_images(8, seed=1)}) < 0.3
    again = compress(model, data, plan=report.to_dict(), task="other", epochs=0).model
    assert again == result


def test_other_targets_lower_the_resolution_only_if_asked(machine):
    model, data = graphs.small_cnn(size=16), plain_images(30)
    options = {"target": "macs=1.5", "task": "other", "epochs": 0}
    assert steps(compress(model, data, reduce="resolution", **options).report) == ["downscale"]
    model = graphs.convolution(graphs.planted(32, 3, 3, 3), size=16)
    assert "downscale" not in steps(compress(model, data, **options).report)


def test_a_downscaled_detector_is_quantized(machine):
    images = models.pictures(SIZE, 12)
    result, report = compress(
        models.detector(SIZE), images, plan=plan(after=[{"step": "quantize"}])
    )
    assert steps(report) == ["downscale", "quantize"]
    small = models.run(models.detector((48, 48)), models.resized(images, (48, 48)))
    got = models.run(result, images)[:, :4, : small.shape[2]]
    assert graphs.relative(got, small[:, :4] * 64 / 48) < 0.02


def test_a_downscaled_detector_is_fine_tuned_toward_the_original_at_its_size(machine):
    model, images = models.detector(SIZE), models.pictures(SIZE, 24)
    chain = {"step": "factorize", **graphs.plan(down=("tucker2", 6, 6))}
    student = compress(model, images, plan=plan(chain), fit="weights", epochs=0).model
    tuned = finetune(student, model, images, epochs=3).model
    teacher, fresh = models.downscaled(model, SIZE)[0], {"x": models.pictures(SIZE, 8, seed=1)}
    before, after = (graphs.output_error(each, teacher, fresh) for each in (student, tuned))
    assert after < before


def test_no_more_tokens_are_merged_than_the_smaller_grid_allows(machine):
    model, merge = vision_transformer(blocks=2), {"step": "merge_tokens", "merged_tokens": 5}
    merged, plain = (
        compress(model, plain_images(12), plan=plan(size=12, after=after)).model
        for after in ([merge], [])
    )
    assert merged == plain and "Resize" in graphs.operators(plain)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plan": plan(size=50)}, r"choose from \[48, 48\], \[32, 32\]"),
        ({"plan": plan(size="small")}, "a height and a width"),
        ({"reduce": "resolution", "target": "params=2"}, "saves no parameters"),
    ],
)
def test_a_wrong_request_says_what_is_possible(options, message):
    with pytest.raises(InputError, match=message):
        compress(models.detector(SIZE), models.pictures(SIZE, 8), **options)


def test_a_model_that_cannot_be_downscaled_is_refused_if_that_was_asked_for():
    model = graphs.parse(
        "(float[n,8] x) => (float[n,8] y) { y = MatMul(x, w) }", w=graphs.weight(8, 8)
    )
    with pytest.raises(InputError, match=r"takes no image; drop resolution from --reduce"):
        compress(model, graphs.normal(20, 8), reduce="resolution")


def test_all_layers_of_a_downscaled_classifier_learn_to_make_up_for_its_size(machine):
    model, data = graphs.small_cnn(size=16), graphs.normal(80, 3, 16, 16)
    student = compress(model, data, plan=plan(size=12), task="other", epochs=0).model
    tuned = finetune(student, model, data, epochs=12, task="other").model
    fresh = {"x": graphs.normal(16, 3, 16, 16, seed=1)}
    before, after = (graphs.output_error(each, model, fresh) for each in (student, tuned))
    assert after < 0.7 * before and tuned.graph.node == student.graph.node
