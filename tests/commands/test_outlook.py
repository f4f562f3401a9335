import pytest

from onnx_musco.cli import terminal
from onnx_musco.commands import outlook
from onnx_musco.events import WHOLE_RUN


def test_the_time_left_follows_the_pace_so_far_and_counts_training(monkeypatch):
    now, told = [0.0], []
    monkeypatch.setattr(outlook.time, "monotonic", lambda: now[0])
    progress = outlook.Outlook(lambda *event: told.append(event))
    progress.expect(searches=False, training_left=lambda: 600)
    stages = {"Surveying the layers": 12, "Weighing the choices": 10, "Fitting layers": 65}
    for activity, seconds in stages.items():
        for done in range(1, 5):
            now[0] += seconds / 4
            progress(activity, done, 4)
    totals = [total for activity, _, total in told if activity == WHOLE_RUN]
    assert totals == pytest.approx([93 + 600] * 11)


def test_training_of_unknown_length_is_not_said_to_be_nearly_over(monkeypatch):
    now, told = [0.0], []
    monkeypatch.setattr(outlook.time, "monotonic", lambda: now[0])
    progress = outlook.Outlook(lambda *event: told.append(event))
    progress.expect(searches=False, training_left=lambda: 0)
    for now[0], activity, done in ((65, "Fitting layers", 10), (185, "Fine-tuning", 1)):
        progress(activity, done, 10)
    _, spent, total = [event for event in told if event[0] == WHOLE_RUN][-1]
    assert 120 < total - spent < 150


def test_a_search_is_told_as_a_span_that_closes_with_its_last_fit(monkeypatch):
    now, status = [0.0], terminal._Status()
    monkeypatch.setattr(outlook.time, "monotonic", lambda: now[0])
    progress = outlook.Outlook(status.update)
    progress.expect(searches=True, training_left=lambda: 0)
    lines = []
    for _ in range(3):
        for activity, done, seconds in (("Fitting layers", 1, 13), ("Fitting layers", 5, 52)):
            now[0] += seconds
            progress(activity, done, 5)
            lines.append(str(status))
        now[0] += 4
        progress("Scoring", 1, 1)
    # 52 s of this fit, 4 of scoring and 2 of timing; each further trial takes 69.
    assert lines[0] == "Fitting layers: 20%; the whole run has about 58 s to 3 min left"
    assert lines[4].endswith("has about 58 s left")
