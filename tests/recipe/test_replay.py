"""A report's recipe, replayed with `--plan`."""

import functools

import pytest

from onnx_musco import InputError, compress
from onnx_musco.calibrate import factorizer
from onnx_musco.graph.find import find_layers
from tests import graphs
from tests.graphs import images, small_cnn

pytestmark = pytest.mark.usefixtures("rough_fits")


@functools.cache
def in_two_rounds():
    return compress(
        small_cnn(), images(40), target="macs=3", steps=2, align=4, quantize="int8", epochs=0
    )


def replay(plan, **options):
    return compress(small_cnn(), images(40), plan=plan, epochs=0, **options)


@pytest.mark.parametrize("alone", [False, True])
def test_rounds_and_int8_replay_to_the_same_file(alone):
    result, report = in_two_rounds()
    assert [entry["step"] for entry in report.recipe] == ["factorize", "factorize", "quantize"]
    again = replay({"recipe": report.recipe} if alone else report.to_dict())
    assert again.model == result and again.report.recipe == report.recipe
    assert not any("differs" in warning for warning in again.report.warnings)


def test_edits_to_a_reports_own_fields_count():
    stored = in_two_rounds().report.to_dict() | {"quantized": False}
    (layer,) = (each for each in stored["layers"] if each["name"] == "conv2")
    layer |= {"method": "svd", "ranks": [12]}
    result, report = replay(stored)
    assert graphs.ranks(report) == graphs.ranks(in_two_rounds().report) | {"conv2": ("svd", 12)}
    assert "QuantizeLinear" not in graphs.operators(result)
    assert sum('differs from its "recipe"' in warning for warning in report.warnings) == 2


def test_the_layers_that_a_plan_names_stay_float():
    steps = [
        {"step": "factorize", **graphs.plan(conv1=("svd", 16))},
        {"step": "quantize", "float_layers": ["conv1", "fc"]},
    ]
    result, report = replay({"recipe": steps})
    assert report.float_layers == ["conv1/svd.0", "conv1/svd.1", "fc"]
    assert [layer.name for layer in find_layers(graphs.network(result))] == report.float_layers


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ("quantize", '"recipe": "quantize"; it takes a list'),
        ([{"step": "round"}], '"step": "round"; it takes drop, prune, .*factorize'),
        ([{"step": "quantize"}] * 2, "quantize twice"),
        ([{"step": "quantize", "float_layers": "fc"}], '"float_layers".*a list'),
        ([{"step": "quantize", "float_layers": ["conv9"]}], "'conv9', which is no layer"),
        ([{"step": "factorize"}], 'no "layers"'),
    ],
)
def test_a_wrong_recipe_is_refused_before_it_claims_the_workdir(recipe, message, tmp_path):
    with pytest.raises(InputError, match=message):
        replay({"recipe": recipe}, workdir=tmp_path / "state")
    assert not list(tmp_path.glob("state/*"))


def test_a_plan_that_quantizes_gets_the_chains_that_the_option_gets(monkeypatch):
    monkeypatch.setattr(factorizer, "_INT8_NOISE", 0.1)
    chain = {"step": "factorize", **graphs.plan(conv2=("cp3", 40))}
    by_plan = replay({"recipe": [chain, {"step": "quantize"}]}).model
    assert by_plan == replay({"recipe": [chain]}, quantize="int8").model
