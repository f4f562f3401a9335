"""Time that the search leaves goes to training: of a candidate that broke the limit, if one is
near enough to it, and otherwise of the winner."""

from collections.abc import Callable
from dataclasses import dataclass

from onnx_musco.recipe.recipe import Applier
from onnx_musco.search.schedule import Schedule, Stage
from onnx_musco.search.trials import Candidate, Trials, fraction_used
from onnx_musco.techniques.downscale.technique import Downscale
from onnx_musco.techniques.finetune import FineTune
from onnx_musco.train.tuner import Tuner

# So many times the limit may be used by a candidate that has not been trained, and one that has.
_FIRST_REACH, _SECOND_REACH = 1.6, 1.2


@dataclass(frozen=True)
class SpareTime:
    """`try_bolder` is asked for a further candidate that uses so many times the limit."""

    applier: Applier
    trials: Trials
    tuner: Tuner
    schedule: Schedule
    try_bolder: Callable[[float], None]

    def spend(self) -> None:
        """The first half of the time tells what training wins back, and the second acts on it."""
        # `--train-time` is for fitted models alone.
        if not (self.schedule.has_deadline or self.trials.a_fit_won()):
            return
        reach = _FIRST_REACH
        for share in 0.5, 1.0:
            self._allow_the_rest()
            if not self.tuner.has_time_left():
                return
            if (missed := self._near_miss(reach)) is None:
                if winner := self.trials.best or self.trials.unproven:
                    self._train(winner, 1.0)
                return
            if (trained := self._train(missed, share)) is None:
                return
            reach = self._used(missed) / max(self._used(trained), 0.5)

    def _allow_the_rest(self) -> None:
        """Of `--time`. The tuner itself keeps count of `--train-time`."""
        if self.schedule.has_deadline:
            self.tuner.allow(self.schedule.left() - self.schedule.expected(Stage.JUDGE))

    def _near_miss(self, reach: float) -> Candidate | None:
        """The candidate that would win, if training brought all that are in reach within it."""
        goal, winner = self.trials.goal, self.trials.winner
        is_met = winner and goal.is_met_by(winner.trial)
        if is_met or not (goal.binding_limit and self.trials.keeps_missed):
            return None
        self.try_bolder(reach)
        latest = {each.recipe.untrained(): each for each in self.trials.missed}
        near = (
            each
            for each in latest.values()
            if self._used(each) <= (_SECOND_REACH if each.recipe.all(FineTune) else reach)
            and (winner is None or each.recipe.untrained() != winner.recipe.untrained())
            and self.trials.could_win(each)
        )
        return max(near, key=lambda each: self.trials.gain(each).cut(goal.measure), default=None)

    def _used(self, candidate: Candidate) -> float:
        return fraction_used(self.trials.goal.limit, self.trials.scored[candidate.recipe])

    def _train(self, candidate: Candidate, share: float) -> Candidate | None:
        """Train it at the resolution that it will work at, and judge it. None if it is the same."""
        self._allow_the_rest()
        first = [step for step in candidate.last_steps if isinstance(step, Downscale)]
        rest = tuple(step for step in candidate.last_steps if step not in first)
        fitted = self.applier.apply(candidate.fitted, *first, FineTune(share))
        if (trained := Candidate(fitted, rest, self.applier)).recipe == candidate.recipe:
            return None
        with self.schedule.stage(Stage.JUDGE):
            self.trials.judge(trained, self.trials.goal.binding_limit)
        return trained
