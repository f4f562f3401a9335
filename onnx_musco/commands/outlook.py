"""Estimate the time that a whole run has left, from the progress of its activities."""

import math
import time
from collections.abc import Callable, Mapping

from onnx_musco.events import LONGEST_RUN, WHOLE_RUN, Progress
from onnx_musco.search.next_cut import TRIALS

_TRAINING = "Fine-tuning"
# Roughly their shares of the time of a run with one fit.
_ONCE = {"Surveying the layers": 0.12, "Weighing the choices": 0.1, "Timing the result": 0.02}
_EACH_FIT = {"Fitting layers": 0.65, "Scoring": 0.04}
_SHARES = _ONCE | _EACH_FIT
# Before so much is done, the time is mostly that of building graphs.
_TELLING_SHARE = 0.04


class Outlook:
    """A `Progress` that passes all on, and adds the seconds spent of those expected in all.

    A search may end after any fit, so it gets two estimates: with no further fit, and with all.
    """

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._started = progress, time.monotonic()
        self._rounds: dict[str, float] = {}
        self._done: dict[str, float] = {}
        self._training_left: Callable[[], float] = float
        self._last, self._worked, self._round_trained = self._started, 0.0, 0.0
        self._unforeseen, self._most_fits = 0.0, 1

    def expect(self, searches: bool, training_left: Callable[[], float]) -> None:
        """Until this is called, nothing is estimated."""
        self._most_fits = TRIALS if searches else 1
        self._rounds = dict.fromkeys(_SHARES, 1.0)
        self._training_left, self._last = training_left, time.monotonic()

    def __call__(self, activity: str, done: float, total: float) -> None:
        if self._progress is None:
            return
        if self._rounds:
            self._count(activity, done / total if total else 1.0)
            self._drop_what_will_not_come(activity)
        if _share(self._done) > _TELLING_SHARE:
            elapsed = self._last - self._started
            for name, fits in ((LONGEST_RUN, self._most_fits), (WHOLE_RUN, 0)):
                self._progress(name, elapsed, elapsed + self._seconds_left(fits))
        self._progress(activity, done, total)

    def _count(self, activity: str, share: float) -> None:
        before, self._last = self._last, time.monotonic()
        seconds = self._last - before
        if activity == _TRAINING and self._training_left():
            self._round_trained = 0 if share >= 1 else self._round_trained + seconds
        else:
            self._worked += seconds
            self._unforeseen = 0.0 if activity in self._rounds else self._unforeseen + seconds
        if activity in self._rounds:
            self._done[activity] = self._done.get(activity, 0) // 1 + share

    def _drop_what_will_not_come(self, activity: str) -> None:
        if activity == "Timing the result":
            self._rounds = dict.fromkeys(self._rounds, 0.0) | {activity: 1.0}
            self._most_fits = 0
        elif activity == "Fitting layers":
            # Statistics and damages that were recalled never report.
            self._rounds |= {name: 0.0 for name in list(_ONCE)[:2] if name not in self._done}

    def _seconds_left(self, fits: int) -> float:
        """If there are at least so many `fits` in all."""
        ahead, fits = {}, max(fits, math.ceil(self._done.get("Fitting layers", 0)))
        for name, rounds in self._rounds.items():
            done = self._done.get(name, 0)
            ahead[name] = max(rounds, math.ceil(done), fits * (name in _EACH_FIT)) - done
        training = max(self._training_left() - self._round_trained, 0)
        pace = self._worked / _share(self._done)
        # Work without a share, such as training while it gains, may well last as long again.
        return pace * _share(ahead) + training + self._unforeseen


def _share(rounds: Mapping[str, float]) -> float:
    return sum(_SHARES[name] * count for name, count in rounds.items())
