"""Estimate the time that a whole run has left, from the progress of its activities."""

import time
from collections.abc import Callable

from onnx_musco.events import WHOLE_RUN, Progress

_TRAINING = "Fine-tuning"
# Roughly their shares of the time of a run with one fit.
_ONCE = {"Surveying the layers": 0.12, "Weighing the choices": 0.1, "Timing the result": 0.02}
_EACH_FIT = {"Fitting layers": 0.65, "Scoring": 0.04}
_FITS_UNDER_A_LIMIT = 3


class Outlook:
    """A `Progress` that passes all on, and adds the seconds spent of those expected in all."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._started = progress, time.monotonic()
        self._rounds: dict[str, float] = {}
        self._done: dict[str, float] = {}
        self._training_left: Callable[[], float] = float
        self._last, self._worked, self._round_trained = self._started, 0.0, 0.0
        self._unforeseen = 0.0

    def expect(self, searches: bool, training_left: Callable[[], float]) -> None:
        """Until this is called, nothing is estimated."""
        fits = _FITS_UNDER_A_LIMIT if searches else 1
        self._rounds = dict.fromkeys(_ONCE, 1.0) | dict.fromkeys(_EACH_FIT, float(fits))
        self._training_left, self._last = training_left, time.monotonic()

    def __call__(self, activity: str, done: float, total: float) -> None:
        if self._progress is None:
            return
        self._progress(activity, done, total)
        if not self._rounds:
            return
        share, before, self._last = done / total if total else 1.0, self._last, time.monotonic()
        seconds = self._last - before
        if activity == _TRAINING and self._training_left():
            self._round_trained = 0 if share >= 1 else self._round_trained + seconds
        else:
            self._worked += seconds
            self._unforeseen = 0.0 if activity in self._rounds else self._unforeseen + seconds
        if activity in self._rounds:
            self._done[activity] = self._done.get(activity, 0) // 1 + share
        if (left := self._seconds_left(activity)) is not None:
            elapsed = self._last - self._started
            self._progress(WHOLE_RUN, elapsed, elapsed + left)

    def _seconds_left(self, activity: str) -> float | None:
        if activity == "Timing the result":
            self._rounds = dict.fromkeys(self._rounds, 0.0) | {activity: 1.0}
        elif activity == "Fitting layers":
            # A survey or curves that were recalled never report.
            self._rounds |= {name: 0.0 for name in list(_ONCE)[:2] if name not in self._done}
        shares, done = _ONCE | _EACH_FIT, {name: self._done.get(name, 0) for name in self._rounds}
        behind = sum(shares[name] * done[name] for name in done)
        ahead = sum(
            shares[name] * (max(rounds, -(-done[name] // 1)) - done[name])
            for name, rounds in self._rounds.items()
        )
        training = max(self._training_left() - self._round_trained, 0)
        if behind <= 0.01:
            return None
        # Work without a share, such as training while it gains, may well last as long again.
        return self._worked * ahead / behind + training + self._unforeseen
