import functools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given, settings

import onnx_musco
from onnx_musco.algebra.chain import pack
from onnx_musco.calibrate import sequential
from onnx_musco.calibrate.stats import survey_size
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.rows import output_rows, patch_rows, positions
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import Session
from tests import graphs
from tests.graph.test_planted_layers import convolutions

PLAN = graphs.plan(conv1=("cp3", 24), conv2=("tucker2", 12, 12), conv3=("spatial", 20))


@settings(max_examples=60)
@given(convolutions())
def test_patches_times_the_weight_are_the_runtime_s_outputs(case):
    model, _, feed = case
    try:
        (result,) = graphs.run(model, feed)
    except Exception:
        assume(False)
    (layer,) = find_layers(graphs.network(model))
    picks, groups = np.arange(positions(layer, result.shape)), layer.form.groups
    parts = zip(
        np.split(patch_rows(layer, feed["x"], result.shape, picks), groups, 2),
        np.split(layer.weight(), groups),
    )
    got = np.hstack([np.einsum("ntc,otc->no", patches, pack(weight)) for patches, weight in parts])
    got += 0 if layer.bias is None else layer.bias
    np.testing.assert_allclose(got, output_rows(layer, result, picks), atol=2e-2)


def error_after(count=200, **options):
    model = graphs.small_cnn()
    result, _ = onnx_musco.compress(model, graphs.images(count), plan=PLAN, epochs=0, **options)
    return graphs.output_error(result, model, {"x": graphs.images(64, seed=9)})


@functools.cache
def usual_error(fit):
    return error_after(fit=fit)


def test_the_data_fit_is_far_closer_than_the_weight_fit():
    assert usual_error("data") < 0.3 * usual_error("weights")


def test_a_residual_branch_corrects_the_error_of_its_shortcut():
    model = graphs.parse(
        "(float[n,16] x) => (float[n,16] y) { [short] a = MatMul(x, u)\nh = Relu(x)\nk = "
        "Relu(h)\n[long] b = MatMul(k, v)\ny = Add(a, b) }",
        u=graphs.weight(16, 16),
        v=graphs.weight(16, 16, seed=1),
    )
    data = {"x": np.abs(graphs.normal(2000, 16))}
    alone = onnx_musco.compress(model, data, plan=graphs.plan(short=("svd", 2)), epochs=0).model
    refit = {
        "layers": [
            {"name": "short", "method": "svd", "ranks": [2]},
            {"name": "long", "method": None, "refitted": True},
        ]
    }
    corrected = onnx_musco.compress(model, data, plan=refit, epochs=0).model
    assert graphs.output_error(corrected, model, data) < 0.1 * graphs.output_error(
        alone, model, data
    )


def test_batches_can_join_late_and_leave_when_the_disk_is_small(monkeypatch):
    ample = usual_error("data")
    monkeypatch.setattr("onnx_musco.inputs.reference._BATCH_BYTES", 2**19)
    monkeypatch.setattr(sequential, "_MAX_DISK_BYTES", 2**21)
    monkeypatch.setattr(sequential, "MIN_ROWS", 100)
    assert error_after() < 2 * ample


def test_work_grows_in_proportion_to_depth(monkeypatch):
    nodes_run, original = [], Session.__init__

    def counting(self, model, *arguments, **options):
        nodes_run.append(len(getattr(model, "nodes", ())))
        original(self, model, *arguments, **options)

    def work(depth):
        body = "\n".join(f"m{i} = MatMul(t{i}, w{i})\nt{i + 1} = Tanh(m{i})" for i in range(depth))
        weights = {f"w{i}": graphs.planted(16, 16, seed=i) for i in range(depth)}
        model = graphs.parse(f"(float[n,16] t0) => (float[n,16] t{depth}) {{ {body} }}", **weights)
        nodes_run.clear()
        onnx_musco.compress(model, graphs.normal(40, 16), rate=2, align=1, epochs=0)
        return sum(nodes_run)

    monkeypatch.setattr(Session, "__init__", counting)
    assert work(40) < 11 * work(4)


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_samples_do_no_worse_than_none(count):
    assert error_after(count) < usual_error("weights")


@pytest.mark.parametrize(("tokens", "samples"), [(20, 1024), (197, 192), (600, 64), (1500, 25)])
def test_long_samples_make_a_short_survey(tokens, samples):
    text = f"(float[n,{tokens},8] x) => (float[n,{tokens},8] y) {{ y = MatMul(x, w) }}"
    network = graphs.network(graphs.parse(text, w=graphs.weight(8, 8)))
    tensors = probe(network, {"x": graphs.normal(1, tokens, 8)})
    reference = SimpleNamespace(tensors=tensors, data=range(5000))
    assert survey_size(reference, find_layers(network)) == samples
