import functools
import os
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest

import onnx_musco
from onnx_musco import InputError, MuscoError, compress
from onnx_musco.algebra.cp import Cp
from onnx_musco.commands.invocation import Arguments
from onnx_musco.commands.setup import set_up
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.runtime.session import to_device
from onnx_musco.train import trainer
from onnx_musco.train.ort_backend import OrtBackend
from onnx_musco.train.problem import Problem
from onnx_musco.train.training_backend import VARIABLE, TrainingBackend
from tests import graphs
from tests.graphs import images, normal, parse, small_cnn, weight

ROUGH = {
    "plan": graphs.plan(conv1=("cp3", 32), conv2=("tucker2", 16, 16), conv3=("cp3", 32)),
    "fit": "weights",
}
FRESH = {"x": images(64, seed=9)}
needs_training_package = pytest.mark.skipif(
    VARIABLE not in os.environ, reason=f"{VARIABLE} is not set: see `make ort-training`"
)


@pytest.fixture(autouse=True, scope="module")
def weights_decomposed_once():
    """Most tests start from the same chains, which take longer to find than to train."""
    decompose, found = Cp.decompose, {}

    def recalled(method, weight, ranks, hints):
        if (key := (method, weight.tobytes(), ranks)) not in found:
            found[key] = decompose(method, weight, ranks, hints)
        return [stage.copy() for stage in found[key]]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Cp, "decompose", recalled)
        yield


@functools.cache
def untrained():
    return compress(small_cnn(), images(20), epochs=0, **ROUGH).model


def losses(report):
    assert report.steps[-1].training, report.warnings
    return [loss for _, loss in report.steps[-1].training[0].curve]


def dense(**options):
    """The report of a run on one small layer, for tests that count steps and seconds."""
    model = parse("(float[n,24] x) => (float[n,24] y) { y = MatMul(x, w) }", w=weight(24, 24))
    return compress(model, normal(40, 24), rate=2, align=1, fit="weights", **options).report


@pytest.fixture
def reference(tmp_path):
    data = {"x": images(40), "labels": np.arange(40) % 10}
    model = LoadedModel.open(small_cnn(), Options())
    return set_up(model, Arguments("", data), Options(), tmp_path).reference


@pytest.fixture
def problem(reference):
    return Problem(reference, graphs.network(untrained()), label_weight=0.5)


@pytest.fixture
def feed(reference, problem):
    return problem.feed(next(reference.data.batches(8)))


def on_device(arrays):
    return {name: to_device(array, "cpu") for name, array in arrays.items()}


def test_the_whole_loss_matches_finite_differences(problem, feed):
    backend, start = OrtBackend(problem), problem.start()
    _, gradients = backend.gradients(on_device(start), feed)
    for name, value in gradients.items():
        gradient = value.numpy()
        step = 2e-3 * gradient / np.linalg.norm(gradient)
        above, below = (
            backend.gradients(on_device({**start, name: start[name] + s}), feed)[0]
            for s in (step, -step)
        )
        assert (above - below) / 2 == pytest.approx(float(np.sum(gradient * step)), rel=0.05)


@pytest.mark.parametrize("batch", ["n", 1, 4])
def test_fine_tuning_brings_the_model_closer_whatever_its_batch_axis(batch):
    model = small_cnn(batch)
    feeds = [{"x": part} for part in np.split(FRESH["x"], 1 if batch == "n" else 64 // batch)]
    tuned = compress(model, images(200), epochs=4, **ROUGH).model
    sessions = (
        onnxruntime.InferenceSession(m.SerializeToString()) for m in (model, untrained(), tuned)
    )
    wanted, *got = ([session.run(None, feed)[0] for feed in feeds] for session in sessions)
    before, after = (np.mean(list(map(graphs.relative, each, wanted))) for each in got)
    assert after < 0.7 * before


@pytest.mark.parametrize("rate", [3.0, 1e30])
def test_wild_steps_roll_back_and_never_make_the_model_worse(rate, monkeypatch):
    monkeypatch.setattr(trainer, "HIGHEST_RATE", rate)
    monkeypatch.setattr(trainer, "_NOISE", 1e9)
    tuned = compress(small_cnn(), images(80), epochs=2, **ROUGH)
    assert tuned.model.SerializeToString() == untrained().SerializeToString()
    assert any("not finite" in warning for warning in tuned.report.warnings) or rate < 10


def test_training_stops_when_the_held_out_loss_stops_falling(monkeypatch):
    monkeypatch.setattr(trainer, "HIGHEST_RATE", 1e-12)
    report = dense(epochs=1000)
    assert 0 < report.steps[0].training[0].steps < 400


def test_train_time_is_shared_among_the_steps(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(trainer, "time", SimpleNamespace(perf_counter=lambda: next(ticks) / 2))
    report = dense(steps=3, train_time="6m")
    assert [step.training[0].seconds for step in report.steps] == pytest.approx([120] * 3, abs=5)


def test_time_that_is_given_is_used_though_the_loss_no_longer_falls(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(trainer, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    monkeypatch.setattr(trainer, "_CHECK_EVERY", (1, 1))
    monkeypatch.setattr(trainer, "HIGHEST_RATE", 1e-12)
    report = dense(train_time=200)
    assert report.steps[0].training[0].seconds == pytest.approx(200, abs=5)


def test_the_step_size_stays_high_after_a_rough_fit_and_falls_where_it_does_harm(monkeypatch):
    def step_size():
        report = compress(small_cnn(), images(120), epochs=4, **ROUGH).report
        return report.steps[0].training[0].step_size

    assert step_size() == trainer.HIGHEST_RATE
    losses = (1.1**count for count in range(99))
    monkeypatch.setattr(trainer.Trainer, "_held_out_loss", lambda *_: next(losses))
    assert step_size() < trainer.HIGHEST_RATE / 5


def test_labels_can_pull_a_classifier_away_from_its_teacher():
    data = {"x": images(200), "labels": np.full(200, 7)}
    model = compress(small_cnn(), data, epochs=3, label_weight=100, **ROUGH).model
    assert np.mean(graphs.run(small_cnn(), FRESH)[0].argmax(axis=1) == 7) < 0.5
    assert np.mean(graphs.run(model, FRESH)[0].argmax(axis=1) == 7) > 0.9


BARRIERS = {
    "TopK": (
        "(float[n,4] y)",
        "v, i = TopK(b, k)\ny = GatherElements<axis=1>(b, i)",
        {"k": np.int64([4])},
    ),
    "LSTM": (
        "(float[?,?,?,?] y)",
        "c = Unsqueeze(b, k)\ny = LSTM<hidden_size=2>(c, u, r)",
        {"k": np.int64([0]), "u": weight(1, 8, 24), "r": weight(1, 8, 2)},
    ),
    "NonMaxSuppression": (
        "(int64[?,3] y)",
        "c = Reshape(b, s)\nd = ReduceMax<axes=[2], keepdims=0>(c)\ne = Unsqueeze(d, k)\ny = "
        "NonMaxSuppression(c, e, k)",
        {"s": np.int64([1, -1, 4]), "k": np.int64([1])},
    ),
    "Loop": (
        "(float[n,24] y)",
        "y = Loop<body = g (int64 i, bool c, float[n,24] h) => (bool d, float[n,24] o) { d = "
        "Identity(c)\no = Sin(h) }>(k, , b)",
        {"k": np.int64(2)},
    ),
}


@pytest.mark.parametrize("barrier", BARRIERS)
def test_distillation_stops_before_what_has_no_gradient(barrier):
    outputs, tail, constants = BARRIERS[barrier]
    model = parse(
        f"(float[n,24] x) => {outputs} {{ a = MatMul(x, w)\nb = Tanh(a)\n{tail} }}",
        w=weight(24, 24),
        **constants,
    )
    data = normal(200, 24) * 0.7 ** np.arange(24)
    report = compress(model, data, rate=2, align=1, fit="weights", epochs=5).report
    assert any(f"through {barrier}" in warning for warning in report.warnings)
    assert min(losses(report)) < 0.7 * losses(report)[0]


@pytest.mark.parametrize(("kind", "opset"), [("float", 9), ("float", 21), ("float16", 13)])
def test_attention_trains_on_samples_of_different_lengths(kind, opset):
    dtype = np.float16 if kind == "float16" else np.float32
    model = parse(
        f"""({kind}[n,t,24] x) => ({kind}[n,t,24] y) {{
            q = MatMul(x, u)
            k = Transpose<perm=[0,2,1]>(x)
            s = MatMul(q, k)
            p = Softmax<axis=2>(s)
            m = MatMul(p, x)
            y = MatMul(m, v)
        }}""",
        opset,
        u=weight(24, 24).astype(dtype),
        v=weight(24, 24, seed=1).astype(dtype),
    )
    feeds = [
        {"x": normal(1, 1 + seed % 5, 24, seed=seed) * 0.7 ** np.arange(24)} for seed in range(150)
    ]
    result, report = compress(model, feeds, rate=2, align=1, fit="weights", epochs=5)
    assert min(losses(report)) < 0.7 * losses(report)[0]
    assert graphs.run(result, {"x": normal(2, 9, 24).astype(dtype)})[0].dtype == dtype


def test_finetune_improves_a_compressed_model_and_keeps_its_graph():
    rough = untrained()
    tuned, report = onnx_musco.finetune(rough, small_cnn(), images(200), epochs=3)
    assert tuned.graph.node == rough.graph.node
    assert graphs.output_error(tuned, small_cnn(), FRESH) < 0.5 * graphs.output_error(
        rough, small_cnn(), FRESH
    )
    assert report.after.score.output_error < report.steps[0].score.output_error
    with pytest.raises(InputError, match="no chains"):
        onnx_musco.finetune(small_cnn(), small_cnn(), images(20))


def test_the_users_own_training_runs_after_each_step():
    sizes = []

    def own(model):
        sizes.append(graphs.parameters(model))
        bias = next(tensor for tensor in model.graph.initializer if tensor.name == "b4")
        bias.raw_data = np.full(10, len(sizes), np.float32).tobytes()
        return model

    options = {"method": "svd", "fit": "weights", "exclude": "fc", "align": 1}
    result, _ = compress(small_cnn(), images(20), rate=2, steps=2, fine_tune=own, **options)
    assert len(sizes) == 2 and sizes[1] < sizes[0]
    assert (graphs.network(result).weights["b4"] == 2).all()
    with pytest.raises(MuscoError, match="lost weight"):
        compress(small_cnn(), images(20), fine_tune=lambda _: small_cnn(), **ROUGH)


def test_the_training_back_end_names_its_set_up_step(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)
    with pytest.raises(InputError, match="make ort-training"):
        compress(small_cnn(), images(20), backend="ort-training")


@needs_training_package
def test_both_back_ends_give_the_same_gradients_and_a_dead_worker_is_an_error(problem, feed):
    with closing(TrainingBackend(problem)) as theirs:
        for scale in (1.0, 1.1):
            weights = on_device({name: scale * value for name, value in problem.start().items()})
            (loss, ours), (their_loss, gradients) = (
                b.gradients(weights, feed) for b in (OrtBackend(problem), theirs)
            )
            assert loss == pytest.approx(their_loss, rel=1e-4)
            assert (
                max(
                    graphs.relative(ours[name].numpy(), gradients[name].numpy()) for name in weights
                )
                < 1e-3
            )
        theirs.worker.kill()
        with pytest.raises(MuscoError, match="worker ended with status -9"):
            theirs.gradients(weights, feed)


@needs_training_package
def test_the_training_back_end_fine_tunes():
    report = compress(small_cnn(), images(120), epochs=6, backend="ort-training", **ROUGH).report
    assert min(losses(report)) < 0.5 * losses(report)[0]
