"""`latency=max` and `--quantize auto`, against the simulated machine."""

import pytest

from onnx_musco import InputError, compress, evaluate, inspect
from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.cli.terminal import watching
from onnx_musco.report.page import render
from tests import graphs

USUAL = {"quantize": "auto", "task": "other", "align": 16, "method": "cp3", "epochs": 0}


def redundant_cnn():
    """Two layers whose terms fade, so that the error grows smoothly with the cut."""

    def fading(seed):
        return sum(0.8**i * graphs.planted(32, 32, 3, 3, rank=4, seed=seed + i) for i in range(16))

    return graphs.parse(
        """(float[n,32,6,6] x) => (float[n,32,6,6] y) {
            [conv1] a = Conv<pads=[1,1,1,1]>(x, w1)
            b = Relu(a)
            [conv2] c = Conv<pads=[1,1,1,1]>(b, w2)
            [last] y = Conv(c, w3)
        }""",
        w1=fading(0),
        w2=fading(50),
        w3=graphs.weight(32, 32, 1, 1),
    )


def samples(seed=0):
    return graphs.normal(200, 32, 6, 6, seed=seed)


def fastest(max_drop, **options):
    settings = USUAL | {"target": "latency=max", "max_drop": max_drop} | options
    return compress(redundant_cnn(), samples(), **settings)


def fresh_drop(model):
    scores = evaluate([redundant_cnn(), model], samples(seed=1), task="other")["models"]
    return scores[1]["drop"]["value"]


def is_int8(model):
    return "QuantizeLinear" in graphs.operators(model)


def test_both_ways_together_beat_int8_alone_in_three_fits(machine, monkeypatch):
    machine.update(int8=0.4, node=200, crowding=1)
    fits, apply = [], Factorizer.apply
    monkeypatch.setattr(Factorizer, "apply", lambda *given: fits.append(1) or apply(*given))
    model, report = fastest(20)
    alone = report.steps[0]
    assert alone.quantized and not alone.reduced
    assert is_int8(model) and report.quantized and report.goal_met
    assert report.speedup.value > 1.3 * alone.speedup > 2
    assert 0 < len(fits) <= 3
    assert 10 < fresh_drop(model) < 20.5
    assert "INT8 alone" in render(report)


def test_int8_alone_wins_where_no_chain_is_faster(machine):
    machine.update(int8=0.1, node=1e6)
    model, report = fastest(20)
    assert is_int8(model) and not graphs.ranks(report)
    assert report.speedup.value > 2 and report.goal_met


@pytest.mark.parametrize("goal", [{}, {"target": "macs=1.5", "max_drop": None}])
def test_the_model_stays_float_where_int8_is_slower(machine, rough_fits, goal):
    machine["int8"] = 1.5
    model, report = fastest(**{"max_drop": 20, **goal})
    assert not is_int8(model) and not report.quantized
    assert report.speedup.value > 1.1 and graphs.ranks(report)


def test_the_model_stays_float_where_int8_breaks_the_limit(machine):
    machine["int8"] = 0.4
    model = graphs.convolution(graphs.planted(32, 32, 3, 3))
    data = graphs.normal(80, 32, 6, 6)
    result, report = compress(model, data, target="latency=max", max_drop=0.1, **USUAL)
    assert not is_int8(result) and report.speedup.value > 2
    assert graphs.output_error(result, model, {"x": graphs.normal(9, 32, 6, 6)}) < 1e-3


def test_max_is_for_latency_only():
    with pytest.raises(InputError, match="latency=max"):
        fastest(1, target="macs=max")


def test_the_forecast_is_near_what_a_fit_gives(machine):
    rows = inspect(redundant_cnn(), samples(), task="other")["forecast"]
    row = next(each for each in rows if each["macs_cut"] == 3)
    model, report = compress(redundant_cnn(), samples(), target="macs=3", task="other", epochs=0)
    assert row["speedup"] == pytest.approx(report.speedup.value, rel=0.1)
    assert 1 / 3 < row["drop_without_labels"] / fresh_drop(model) < 3
    assert not inspect(redundant_cnn(), samples(), quick=True)["forecast"]


def test_a_model_that_is_no_faster_is_not_the_fastest(machine):
    machine.update(crowding=4, node=0)
    _, report = fastest(8, quantize=None)
    assert report.steps and not report.changed and not report.goal_met


def test_training_that_gave_a_stronger_cut_nothing_is_not_tried_on_milder_ones(rough_fits):
    _, report = compress(redundant_cnn(), samples(), target="macs=6", max_drop=12, task="other")
    first, *later = report.steps
    assert first.training and later and not any(step.training for step in later)


@pytest.mark.parametrize(("cut", "epochs", "trains"), [(2, None, 0), (5, None, 1), (2, 1, 1)])
def test_a_large_model_is_trained_only_after_a_deep_cut_or_if_asked(
    monkeypatch, cut, epochs, trains
):
    monkeypatch.setattr("onnx_musco.commands.parts._QUICK_TO_TRAIN_MACS", 0)
    options = {"target": f"macs={cut}", "method": "svd", "align": 4, "task": "other"}
    report = compress(redundant_cnn(), samples()[:20], epochs=epochs, **options).report
    assert len(report.steps[-1].training) == trains


@pytest.mark.parametrize(("max_drop", "verdict"), [(20, "within"), (0.01, "beyond")])
def test_the_terminal_tells_of_each_trial(machine, capsys, max_drop, verdict):
    machine.update(int8=0.4, node=200, crowding=1)
    with watching():
        trial = fastest(max_drop, reduce="none").report.steps[0]
    told = f"Trial 1: {trial.speedup:.2f}× the speed, {trial.score.drop.value:.2f} lost, {verdict} "
    assert told in capsys.readouterr().err
