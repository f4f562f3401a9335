"""`--time` and the estimate of the time left, on a clock that moves only with the work."""

import re
import time

import numpy as np
import pytest

from onnx_musco import InputError, compress
from onnx_musco.algebra.covariance import PatchMoments
from onnx_musco.cli import terminal
from onnx_musco.events import LONGEST_RUN, WHOLE_RUN
from onnx_musco.search import next_cut, search
from onnx_musco.search.next_cut import CutSearch
from onnx_musco.search.schedule import Schedule, Stage
from onnx_musco.techniques.finetune import FineTuning
from tests import graphs
from tests.search.test_fastest import fastest, is_int8, redundant_cnn, samples
from tests.techniques.downscale import models
from tests.techniques.downscale.test_technique import plain_images, plan

ESTIMATES = {Stage.LEVELS: 10, Stage.SURVEY: 20, Stage.FIT: 60, Stage.JUDGE: 5, Stage.DELIVERY: 3}
SECONDS_A_REPORT = {
    "Fitting layers": 15,
    "Surveying the layers": 1,
    "Scoring": 1,
    "Fine-tuning": 12,
}


@pytest.fixture
def now(monkeypatch):
    clock = [0.0]
    for name in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: clock[0])
    return clock


@pytest.fixture
def work(now, machine, monkeypatch):
    """A `progress` under which the work takes time."""
    machine.update(int8=0.4, node=200, crowding=1)
    monkeypatch.setattr(search, "estimate", lambda *_: ESTIMATES)

    def progress(activity, *_):
        now[0] += SECONDS_A_REPORT.get(activity, 0)

    return progress


def run_stages(now, progress, slowness):
    schedule, one_fit = Schedule(None, progress), dict.fromkeys(Stage, 1)
    schedule.begin(lambda: ESTIMATES, float)
    schedule.foresee(one_fit, one_fit | {Stage.FIT: 3, Stage.JUDGE: 3})
    for stage in [Stage.LEVELS, Stage.SURVEY, *[Stage.FIT, Stage.JUDGE] * 3, Stage.DELIVERY]:
        with schedule.stage(stage):
            for done in range(5):
                schedule(stage.name, done, 5)
                now[0] += slowness * ESTIMATES[stage] / 5


@pytest.mark.parametrize("slowness", [1, 1.5])
def test_the_longest_time_is_told_from_the_start_and_settles_on_the_true_one(now, slowness):
    told = []
    run_stages(now, lambda *event: told.append(event), slowness)
    totals = [total for activity, _, total in told if activity == LONGEST_RUN]
    assert totals[0] == 228
    assert all(228 <= total <= now[0] + 1e-9 for total in totals)
    assert totals[len(totals) // 2 :] == pytest.approx([now[0]] * 23, rel=0.01)


def test_a_long_run_says_once_how_long_it_will_be_and_how_to_shorten_it(now, capsys):
    run_stages(now, terminal._Lines(), 1)
    first, *others = capsys.readouterr().err.splitlines()
    assert first.startswith("This should take about 98 s to 4 min; --time 1m would end it sooner")
    assert others and not any("--time" in line for line in others)


def test_with_no_time_for_a_fit_int8_is_written_on_time(now, work):
    model, report = fastest(20, time="40s", progress=work)
    assert now[0] <= 40
    assert is_int8(model) and not any(step.reduced for step in report.steps)
    assert report.goal_met and report.stop.startswith("--time left no room")
    assert graphs.reasons(report)["conv1"] == "--time left no room for a fit"
    # The calibration and three fits, each of them judged, would take 215 s at the estimated pace.
    (advice,) = (each for each in report.warnings if "--time" in each)
    assert 3 <= int(re.search(r"about (\d+)m would let it finish", advice)[1]) <= 5


def test_a_winner_with_nothing_to_learn_is_not_trained(now, work):
    report = fastest(20, time="40s", progress=work, epochs=None).report
    assert report.quantized and not any("fine-tuning" in each for each in report.warnings)


def test_a_fit_that_overruns_is_given_up_for_the_best_model_so_far(now, work, monkeypatch):
    monkeypatch.setitem(SECONDS_A_REPORT, "Fitting layers", 400)
    model, report = fastest(20, time="5m", progress=work)
    assert 400 < now[0] < 500
    assert any("over --time" in each for each in report.warnings)
    assert is_int8(model) and not any(step.reduced for step in report.steps)


def test_a_short_time_still_gives_the_target_from_fewer_rows(now, work, monkeypatch, rough_fits):
    rows, add = [], PatchMoments.add
    monkeypatch.setattr(PatchMoments, "add", lambda s, p, *r: rows.append(len(p)) or add(s, p, *r))
    options = {"target": "macs=2", "task": "other", "epochs": 0, "progress": work}
    counts = []
    for seconds in (1, 1000):
        assert compress(redundant_cnn(), samples(), time=seconds, **options).report.goal_met
        counts.append(sum(rows) - sum(counts))
    assert counts[0] < counts[1]


def with_room_for_training(work):
    """A fit to the weights alone ignores that some channels are far weaker, which training sees."""
    data = samples() * np.geomspace(1, 0.05, 32, dtype=np.float32)[:, None, None]
    options = {"target": "latency=max", "max_drop": 19, "fit": "weights", "task": "other"}
    return compress(redundant_cnn(), data, time="15m", progress=work, **options).report


def test_spare_time_trains_a_rung_that_the_fit_alone_could_not_hold(now, work):
    report = with_room_for_training(work)
    assert 0.95 * 900 < now[0] <= 1.05 * 900
    fitted = next(step for step in report.steps if step.speedup == report.speedup.value)
    assert fitted.score.drop.value > 19 > report.after.score.drop.high
    assert report.stop.startswith("--time is spent")


def test_the_time_is_used_though_the_best_near_miss_has_nothing_to_learn(now, work, monkeypatch):
    apply, learns = FineTuning.apply, iter([False])

    def all_but_the_first(self, step, draft, checkpoint):
        is_skipped = self.context.tuner.has_time_left() and not next(learns, True)
        return draft if is_skipped else apply(self, step, draft, checkpoint)

    monkeypatch.setattr(FineTuning, "apply", all_but_the_first)
    monkeypatch.setitem(SECONDS_A_REPORT, "Fine-tuning", 20)
    report = with_room_for_training(work)
    assert 0.95 * 900 < now[0] <= 1.05 * 900
    assert any(step.training for step in report.steps)


def test_spare_time_climbs_on_while_bolder_fits_hold_the_limit(now, work, monkeypatch):
    monkeypatch.setattr(CutSearch, "next_cut", lambda _: None)
    monkeypatch.setattr(next_cut, "_LONGEST_STRIDE", 1.3)
    options = {"target": "latency=max", "max_drop": 60, "task": "other", "method": "svd"}
    report = compress(redundant_cnn(), samples(), time="12m", progress=work, **options).report
    fitted = [step.speedup for step in report.steps if not step.training]
    assert len(fitted) > 1 and report.speedup.value > fitted[0]


@pytest.mark.parametrize(
    ("options", "calls"), [({}, 0), ({"time": "1h"}, 1), ({"progress": lambda *_: None}, 1)]
)
def test_durations_are_estimated_only_for_a_deadline_or_a_listener(monkeypatch, options, calls):
    made = []
    monkeypatch.setattr(search, "estimate", lambda *_: made.append(1) or ESTIMATES)
    goal = {"target": "macs=1.5", "method": "svd", "task": "other", "epochs": 0}
    assert compress(redundant_cnn(), samples()[:20], **goal, **options).report.goal_met
    assert len(made) == calls


def test_with_a_deadline_the_whole_run_is_that_long(now):
    told = []
    schedule = Schedule(600, lambda *event: told.append(event))
    schedule.begin(lambda: ESTIMATES, float)
    with schedule.stage(Stage.FIT):
        now[0] += 7
        schedule("Fitting layers", 0, 1)
    assert told == [(WHOLE_RUN, 7, 600), ("Fitting layers", 0, 1)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "soon"}, "--time soon is not understood"),
        ({"time": 0}, "--time must be above 0"),
        ({"time": "5m", "train_time": "1m"}, "drop --train-time"),
    ],
)
def test_a_time_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        compress(redundant_cnn(), samples(), **options)


@pytest.mark.parametrize("seconds", [None, "10m"])
def test_only_spare_time_goes_to_fits_after_a_size_that_uses_up_the_limit(now, work, seconds):
    options = {"target": "latency=max", "max_drop": 38, "task": "other", "epochs": 0}
    model, images = graphs.small_cnn(size=16), plain_images(30)
    options |= {"reduce": "resolution,ranks", "method": "svd"}
    report = compress(model, images, time=seconds, progress=work, **options).report
    assert any(step.params_cut > 1 for step in report.steps) == bool(seconds)
    assert report.goal_met


def test_a_detector_that_is_only_downscaled_is_its_own_teacher_and_is_not_trained(now, work):
    model, images = models.detector((64, 64)), models.pictures((64, 64), 12)
    report = compress(model, images, plan=plan(), time="10m", progress=work).report
    assert [entry["step"] for entry in report.recipe] == ["downscale"]
    assert now[0] < 100
