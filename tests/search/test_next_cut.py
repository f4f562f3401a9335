import pytest
from hypothesis import given
from hypothesis import strategies as st

from onnx_musco.runtime.timing import Interval
from onnx_musco.search.next_cut import CutSearch
from onnx_musco.tasks.classify import Classify
from onnx_musco.tasks.detect.task import Detect
from onnx_musco.tasks.limit import Limit
from onnx_musco.tasks.other import Other
from onnx_musco.tasks.task import Score


@given(st.floats(0.6, 1.6), st.floats(2, 12))
def test_three_trials_come_near_the_limit_though_the_forecast_is_off(factor, max_drop):
    def load(cut):
        return 100 * factor * 0.03 * (cut - 1) / max_drop

    limit = Limit(max_drop, "real", Other([]), "closeness")
    search, cuts = CutSearch(lambda cut: (0.03 * (cut - 1)) ** 2, 20, False, limit), []
    while (cut := search.next_cut()) is not None:
        cuts.append(cut)
        search.record(cut, load(cut))
    assert len(cuts) <= 3
    assert max(load(cut) for cut in cuts if load(cut) <= 1) > 0.75


def scored(drop, output_error):
    interval = Interval(drop, drop - 1.5, drop + 1.5)
    return Score("agreement", interval, interval, output_error, None, 300, drop)


def test_a_trial_that_moved_more_and_lost_less_is_taken_for_lucky():
    limit = Limit(2, "real", Other([]), "agreement")
    mild, lucky, strong = trials = scored(1.9, 0.10), scored(1.5, 0.14), scored(3.2, 0.16)
    assert limit.used(lucky) == pytest.approx(0.75)
    assert limit.likely_used(mild, trials) <= 1 < limit.likely_used(lucky, trials)
    assert limit.likely_used(strong, trials) >= limit.used(strong)


def test_changed_answers_count_fully_against_a_model_that_made_no_mistake():
    def load(accuracy):
        value, drop = Interval(accuracy, 0, 100), Interval(0, -9, 9)
        score = Score("top1", value, drop, 0.1, 97, 100, drop_without_labels=3)
        return Limit(2, "real", Classify.__new__(Classify), "top1").likely_used(score, [score])

    assert load(100) == pytest.approx(3 / 2, rel=0.15)
    assert load(70) < 0.1


@pytest.mark.parametrize(("margin", "within"), [(1.5, False), (0.3, True)])
def test_a_detector_whose_boxes_moved_far_needs_many_labels_to_count_as_harmless(margin, within):
    def scored_by_labels(drop, without_labels):
        interval = Interval(drop, drop - margin, drop + margin)
        return Score("map", interval, interval, 0.2, None, 256, without_labels)

    trials = scored_by_labels(-0.4, 9.4), scored_by_labels(0.7, 6.5), scored_by_labels(2, 18.5)
    limit = Limit(2.5, "real", Detect.__new__(Detect), "map")
    assert limit.likely_used(trials[1], trials) < 1
    assert (limit.likely_used(trials[2], trials) <= 1) == within
