import json
from fnmatch import fnmatchcase

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco import InputError
from onnx_musco.algebra.chain import Choice
from onnx_musco.events import listening
from onnx_musco.recipe.plan_file import read_plan
from onnx_musco.techniques.factorize.step import Factorize
from tests import graphs

NETWORK = graphs.network(graphs.small_cnn())
WEIGHTS = {"stem": "w0", "conv1": "w1", "conv2": "w2", "conv3": "w3", "fc": "w4"}
PATTERNS = ["*", "conv*", "conv[12]", "conv[23]", "w?"]
SPELLINGS = [int, float, str, np.int64, "{:.2E}".format, " +0{}.0 ".format]
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("ab \n*[.-"),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab"), inner, max_size=2),
    max_leaves=4,
)


def chains(plan):
    steps = read_plan(plan, NETWORK).all(Factorize)
    return dict(chain for step in steps for chain in step.chains)


def resolved(*entries):
    with listening(None) as warnings:
        return chains({"layers": entries}), warnings


def entry(name, rank):
    return {"name": name, "method": rank and "svd", "ranks": [rank]}


@settings(max_examples=150)
@given(
    st.dictionaries(
        st.sampled_from([*WEIGHTS, *WEIGHTS.values(), *PATTERNS]), st.none() | st.integers(1, 99)
    ),
    st.sampled_from(SPELLINGS),
)
def test_a_layer_takes_its_name_then_its_weights_name_then_the_last_pattern(ranks, spell):
    wanted = {}
    for layer, weight in WEIGHTS.items():
        patterns = [p for p in ranks if fnmatchcase(layer, p) or fnmatchcase(weight, p)]
        order = [name for name in (layer, weight, *reversed(patterns)) if name in ranks]
        if order and ranks[order[0]]:
            wanted[layer] = Choice("svd", (ranks[order[0]],))
    plan, _ = resolved(*(entry(name, rank and spell(rank)) for name, rank in ranks.items()))
    assert plan == wanted


@settings(max_examples=200)
@given(st.sampled_from(["format_version", "layers", "name", "method", "ranks"]), JUNK)
def test_any_value_is_read_as_it_stands_or_refused_by_its_key(key, value):
    layer = {"name": "conv2", "method": "cp3", "ranks": [8]}
    plan = {"format_version": 1, "layers": [layer]}
    (plan if key in plan else layer)[key] = value
    try:
        choices = chains(plan)
    except InputError as error:
        assert f'"{key}"' in str(error)
        assert "\n" not in str(error)
        return
    assert plan["format_version"] in (1, 2, 3)
    named = [each["name"] for each in plan["layers"] if each["method"]]
    assert set(choices) == {
        name
        for name, weight in WEIGHTS.items()
        if any(fnmatchcase(name, each) or fnmatchcase(weight, each) for each in named)
    }
    for choice in choices.values():
        ranks = np.ravel(layer["ranks"]).astype(float).tolist()
        assert list(map(float, choice.ranks)) == ranks


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ('"method": "cp3", "rank": 8', r'no "ranks", only .*"rank".*one whole number'),
        ('"method": "cp3", "ranks": [8.5]', r'"ranks": \[8.5\]; it takes one whole number'),
        ('"method": "cp3", "ranks": [true]', "whole number"),
        ('"method": "tucker2", "ranks": [8, 0, 8]', "2 whole numbers"),
        ('"ranks": [8]', r'no "method".*tucker2.*null'),
        ('"method": null, "refitted": "false"', '"refitted".*true or false'),
        ('"method": "cp3", "ranks": [8], "ranks": [4]', '"ranks" twice'),
        ('"method": null}, {"name": "conv2", "method": "cp3", "ranks": 8', "'conv2' twice"),
    ],
)
def test_a_refusal_names_the_key_and_what_it_takes(tmp_path, layer, message):
    (tmp_path / "plan.json").write_text(f'{{"layers": [{{"name": "conv2", {layer}}}]}}')
    with pytest.raises(InputError, match=message):
        read_plan(tmp_path / "plan.json", NETWORK)


def test_a_version_in_quotes_and_a_method_in_capitals_are_read(tmp_path):
    layers = [
        {"name": "conv1", "method": "CP3 ", "ranks": 8},
        {"name": "conv2", "method": None, "refitted": True},
    ]
    (tmp_path / "plan.json").write_text(json.dumps({"format_version": "1", "layers": layers}))
    (step,) = read_plan(tmp_path / "plan.json", NETWORK).steps
    assert (step.chains, step.refitted) == ((("conv1", Choice("cp3", (8,))),), ("conv2",))


def test_only_doubtful_entries_get_a_warning():
    assert resolved(entry("conv*", 8), entry("conv[12]", 4), entry("conv3", None))[1] == []
    assert "overlap" in resolved(entry("conv[12]", 4), entry("conv*", 8))[1][0]
    assert "'conv9' matches no layer" in resolved(entry("conv*", 8), entry("conv9", None))[1][0]
