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
            # Some have nothing to learn, as a detector that is only downscaled.
            for missed in self._near_misses(reach):
                if trained := self._train(missed, share):
                    reach = self._used(missed) / max(self._used(trained), 0.5)
                    break
            else:
                if winner := self.trials.best or self.trials.unproven:
                    self._train(winner, 1.0)
                return

    def _allow_the_rest(self) -> None:
        """Of `--time`. The tuner itself keeps count of `--train-time`."""
        if self.schedule.has_deadline:
            self.tuner.allow(self.schedule.left() - self.schedule.expected(Stage.JUDGE))

    def _wants_more(self) -> bool:
        goal, winner = self.trials.goal, self.trials.winner
        is_met = winner and goal.is_met_by(winner.trial)
        return bool(not is_met and goal.binding_limit and self.trials.keeps_missed)

    def _climb(self, reach: float) -> None:
        """A bolder candidate may hold the limit untrained, and then there is room for another."""
        while self._wants_more():
            best = self.trials.best
            self.try_bolder(reach)
            if self.trials.best is best:
                return

    def _near_misses(self, reach: float) -> list[Candidate]:
        """Those that would win if training brought them within the limit, the best first."""
        self._climb(reach)
        if not self._wants_more():
            return []
        measure, winner = self.trials.goal.measure, self.trials.winner
        latest = {each.recipe.untrained(): each for each in self.trials.missed}
        near = (
            each
            for each in latest.values()
            if self._used(each) <= (_SECOND_REACH if each.recipe.all(FineTune) else reach)
            and (winner is None or each.recipe.untrained() != winner.recipe.untrained())
            and self.trials.could_win(each)
        )
        return sorted(near, key=lambda each: -self.trials.gain(each).cut(measure))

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
