"""The run's clock: how long its stages should take, and how much of `--time` is left."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from enum import Enum, auto

from onnx_musco.events import LONGEST_RUN, WHOLE_RUN, Progress, warn

logger = logging.getLogger(__name__)

# A stage that overruns is taken to need this share of its time once more.
_OVERRUN = 0.2
# Stages that a checkpoint holds take no time, and tell nothing of the others.
_FASTEST_PACE = 0.4
_LATE = 1.05


class Stage(Enum):
    LEVELS = auto()
    SURVEY = auto()
    FIT = auto()
    JUDGE = auto()
    DELIVERY = auto()


class OutOfTime(Exception):
    """Ends the work that is under way, so that the run can still deliver on time."""


class Schedule:
    """A `Progress` that passes all on, and adds the seconds spent of those expected in all."""

    def __init__(self, seconds: float | None, progress: Progress | None) -> None:
        self._seconds, self._started = seconds, time.monotonic()
        self._is_watched = self.has_deadline or progress is not None
        self._progress: Progress = progress or (lambda *_: None)
        self._estimates: Mapping[Stage, float] = dict.fromkeys(Stage, 0.0)
        self._taken: dict[Stage, float] = {}
        self._fewest, self._most = Counter[Stage](), Counter[Stage]()
        self._under_way: dict[Stage, float] = {}
        self._training_left: Callable[[], float] = float
        self._results: Sized = ()

    @property
    def has_deadline(self) -> bool:
        return self._seconds is not None

    def begin(
        self, estimate: Callable[[], Mapping[Stage, float]], training_left: Callable[[], float]
    ) -> None:
        """To `estimate` takes time itself, so that is done only for a deadline or a listener."""
        if self._is_watched:
            self._estimates, self._training_left = estimate(), training_left

    def foresee(self, fewest: Mapping[Stage, int], most: Mapping[Stage, int]) -> None:
        """The stages that lie before the delivery, at the least and at the most."""
        self._fewest, self._most = (Counter({**e, Stage.DELIVERY: 1}) for e in (fewest, most))

    @contextmanager
    def stage(self, stage: Stage, effort: float = 1.0) -> Iterator[None]:
        """`effort` is the share of the stage's usual work that is done."""
        for ahead in self._fewest, self._most:
            ahead -= Counter([stage])
        self._under_way[stage] = time.monotonic()
        try:
            yield
        finally:
            seconds = time.monotonic() - self._under_way.pop(stage)
        self._under_way = {outer: start + seconds for outer, start in self._under_way.items()}
        self._taken[stage] = max(seconds / effort, 1e-3)
        logger.info("%s took %.1f s, not %.1f", stage, self._taken[stage], self._estimates[stage])

    @contextmanager
    def delivering(self) -> Iterator[None]:
        self.foresee({}, {})
        with self.stage(Stage.DELIVERY):
            yield
        self._tell(self._elapsed(), 0, 0)

    @contextmanager
    def on_time(self, results: Sized) -> Iterator[None]:
        """Leave the block when the time is up, as soon as there are any `results`."""
        outer, self._results = self._results, results
        try:
            with suppress(OutOfTime):
                yield
        finally:
            self._results = outer

    def expected(self, stage: Stage) -> float:
        """As long as last time, or else its estimate, corrected halfway by how the others did."""
        if stage in self._taken:
            return self._taken[stage]
        estimated = sum(self._estimates[each] for each in self._taken)
        pace = sum(self._taken.values()) / estimated if estimated else 1.0
        return self._estimates[stage] * math.sqrt(max(pace, _FASTEST_PACE))

    def left(self) -> float:
        """The seconds that remain for the search."""
        if self._seconds is None:
            return math.inf
        return self._seconds - self._elapsed() - self._estimates[Stage.DELIVERY]

    def warn_if_short(self, cut_off: bool) -> None:
        """If `--time` was overrun, or `cut_off` the search, tell what would be enough."""
        if self._seconds is None:
            return
        if is_late := self._elapsed() > _LATE * self._seconds:
            warn("the run is over --time, since it stops only between steps, once it has a model")
        if cut_off or is_late:
            minutes = math.ceil((self._elapsed() + self._left(self._most)) / 60)
            warn(f"--time cut the search short; about {minutes}m would let it finish")

    def __call__(self, activity: str, done: float, total: float) -> None:
        # To stop while a fit is judged would throw the whole fit away.
        may_stop = len(self._results) and done < total and Stage.JUDGE not in self._under_way
        if may_stop and self.left() < 0:
            raise OutOfTime
        if self._under_way or self._most:
            spent = self._elapsed()
            planned = max(self._seconds - spent, 0) if self._seconds else self._left(self._fewest)
            self._tell(spent, planned, self._left(self._most))
        self._progress(activity, done, total)

    def _tell(self, spent: float, left: float, longest: float) -> None:
        if self._seconds is None:
            self._progress(LONGEST_RUN, spent, spent + longest)
        self._progress(WHOLE_RUN, spent, spent + left)

    def _elapsed(self) -> float:
        return time.monotonic() - self._started

    def _left(self, ahead: Counter[Stage]) -> float:
        left = sum(self.expected(stage) * count for stage, count in ahead.items())
        planned = self._training_left()
        for stage, started in list(self._under_way.items())[-1:]:
            spent, expected = time.monotonic() - started, self.expected(stage)
            left += max(expected + planned - spent, _OVERRUN * spent) - planned
        return left + planned
