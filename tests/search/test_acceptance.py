"""Which candidate wins, what the report says of it, and what is measured on the way."""

import hashlib
from dataclasses import replace

import numpy as np
import pytest

from onnx_musco import InputError, compress
from onnx_musco.cli.main import main
from onnx_musco.runtime.timing import Interval
from onnx_musco.search.measure import Meter
from onnx_musco.tasks.scorer import Scorer
from onnx_musco.train.tuner import Training, Tuner
from tests import graphs
from tests.graphs import images, small_cnn
from tests.search.test_fastest import fastest, is_int8, redundant_cnn, samples

pytestmark = pytest.mark.usefixtures("rough_fits")


def test_where_int8_wins_since_every_fit_breaks_the_limit_the_reason_says_so():
    model = graphs.parse(
        "(float[n,64] x) => (float[n,64] y) { y = MatMul(x, w) }", w=graphs.weight(64, 64)
    )
    options = {"max_drop": 5, "quantize": "int8", "epochs": 0, "task": "other"}
    report = compress(model, graphs.normal(200, 64), **options).report
    assert min(step.score.drop.value for step in report.steps if step.reduced) > 5
    assert report.stop == (
        "even the mildest cut that was tried breaks --max-drop 5, so it is only quantized"
    )


def test_where_int8_wins_since_no_fit_is_faster_the_reason_says_so(machine, monkeypatch):
    machine.update(int8=0.4, node=200, crowding=1)
    gain = Meter.gain

    def slow_if_fitted(self, draft):
        """As on a machine where chains run far slower than their stand-ins were timed."""
        return replace(gain(self, draft), speedup=1.1) if draft.errors else gain(self, draft)

    monkeypatch.setattr(Meter, "gain", slow_if_fitted)
    _, report = fastest(20, quantize="int8")
    alone, *fits = report.steps
    assert any(step.score.drop.value < 20 for step in fits)
    assert report.after.score == alone.score
    assert report.stop.startswith(
        "no cut that was tried within --max-drop 20 made the model faster"
    )
    assert "better and within the limit" in graphs.reasons(report)["conv1"]


def test_a_timing_that_drifted_does_not_pick_the_winner(machine, monkeypatch):
    """INT8 is 5% faster, but the fitted float model's own timing comes out 10% too well."""
    machine.update(int8=0.95, node=0, crowding=1)
    gain = Meter.gain

    def flattering_float(self, draft):
        found = gain(self, draft)
        return replace(
            found, speedup=found.speedup * (1.1 if draft.errors and not draft.converted else 1)
        )

    monkeypatch.setattr(Meter, "gain", flattering_float)
    result, _ = fastest(None, target="latency=2")
    assert is_int8(result)


@pytest.mark.parametrize(("margin", "wins"), [(3, True), (30, False)])
def test_a_retrained_winner_is_held_to_the_bound_too(machine, monkeypatch, margin, wins):
    """Its measured drop is within the limit either way."""
    score, retrained = Scorer.score, []

    def tune(self, network, share, *_):
        if share < 1:
            return network, None
        retrained.append(replace(network))
        return retrained[-1], Training(5, 1.0, 0.1, [(0, 1.0), (5, 0.5)])

    def lucky(self, network, *rest):
        found = score(self, network, *rest)
        if network not in retrained:
            return found
        drop = Interval(10, 10 - margin, 10 + margin)
        return replace(found, drop=drop, output_error=0.9 * found.output_error)

    monkeypatch.setattr(Tuner, "tune", tune)
    monkeypatch.setattr(Scorer, "score", lucky)
    _, report = fastest(20, quantize=None, epochs=None, train_time="1h")
    assert report.steps[-1].training and report.steps[-1].score.drop.value == 10
    assert (report.after.score == report.steps[-1].score) == wins


@pytest.mark.parametrize("goal", [{"reduce": "none"}, {"target": "macs=1.2", "align": 1}])
def test_a_model_that_stayed_float_is_not_called_int8(goal):
    """A transposed convolution has no integer kernel."""
    model = graphs.parse(
        "(float[n,16,6,6] x) => (float[n,16,8,8] y) { y = ConvTranspose(x, w) }",
        w=graphs.planted(16, 16, 3, 3),
    )
    result, report = compress(model, graphs.normal(30, 16, 6, 6), quantize="int8", epochs=0, **goal)
    assert not is_int8(result) and report.changed == ("target" in goal)
    assert not report.quantized and not any(step.quantized for step in report.steps)
    assert any("stays float" in warning for warning in report.warnings)


def test_no_model_is_scored_twice(machine, monkeypatch):
    """No level of INT8 is within this limit, and at least two of them spare the same layers."""
    machine["int8"] = 0.4
    digests, score = [], Scorer.score

    def noting(self, network, *rest):
        digests.append(hashlib.sha256(network.to_proto().SerializeToString()).hexdigest())
        return score(self, network, *rest)

    monkeypatch.setattr(Scorer, "score", noting)
    model = graphs.parse(
        "(float[n,32] x) => (float[n,32] y) { y = MatMul(x, w) }", w=graphs.weight(32, 32)
    )
    options = {"reduce": "none", "quantize": "int8", "max_drop": 0.01, "task": "other"}
    report = compress(model, graphs.normal(100, 32), **options).report
    assert len(digests) == len(set(digests)) == len(report.steps) > 0
    assert not report.changed
    assert report.stop == "every model that was tried breaks --max-drop 0.01"


def test_reduce_none_gives_int8_alone_and_fits_nothing(files, capsys):
    command = "compress model.onnx --data data.npy --reduce none --quantize int8"
    assert main(command.split()) == 0
    assert "no fit was asked for, so it is only quantized" in capsys.readouterr().out
    activities = set()
    result, report = compress(
        small_cnn(),
        images(80),
        reduce="none",
        quantize="int8",
        progress=lambda activity, *_: activities.add(activity),
    )
    assert not {"Surveying the layers", "Fitting layers"} & activities and "Scoring" in activities
    assert is_int8(result) and report.goal_met and report.after.macs == report.before.macs
    assert 0 < graphs.output_error(result, small_cnn(), {"x": images(40, seed=9)}) < 0.05


@pytest.mark.parametrize(("int8_time", "written"), [(0.5, True), (1.5, False)])
def test_reduce_none_with_auto_writes_int8_only_where_it_is_faster(machine, int8_time, written):
    machine.update(int8=int8_time, node=0, crowding=1)
    report = compress(redundant_cnn(), samples(), reduce="none", quantize="auto").report
    assert report.changed == report.quantized == written
    assert written or report.stop == "no model that was tried is faster than the original"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reduce": "none"}, "add --quantize"),
        ({"reduce": "none,ranks", "quantize": "int8"}, "mixes all or none"),
        (
            {"reduce": "ranks,heads"},
            "unknown --reduce 'heads'; choose from all, blocks, widths, .*ranks",
        ),
    ],
)
def test_a_wrong_reduce_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        compress(small_cnn(), images(20), **options)


def test_the_layer_that_rounding_hurts_most_for_its_time_stays_float(machine):
    """One input of `narrow` is a thousand times the others, which 8 bits then cannot tell apart."""
    machine.update(int8=0.4, node=0, crowding=1)
    scales = [1000, *[1] * 15]
    model = graphs.parse(
        """(float[n,256] x) => (float[n,16] y) {
            [wide] a = MatMul(x, u) b = Tanh(a) c = Mul(b, s) [narrow] y = MatMul(c, v)
        }""",
        u=graphs.weight(16, 256).T.copy(),
        s=np.float32(scales),
        v=graphs.weight(16, 16) / np.float32(scales)[:, None],
    )
    options = {"reduce": "none", "quantize": "int8", "max_drop": 5, "task": "other"}
    result, report = compress(model, graphs.normal(100, 256), **options)
    assert report.float_layers == ["narrow"] and report.steps[0].score.drop.value > 5
    assert graphs.output_error(result, model, {"x": graphs.normal(20, 256, seed=1)}) < 0.05
