"""The candidates that a search has measured, and the one rule by which one of them wins."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property

from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.recipe.recipe import Applier, Built, Recipe
from onnx_musco.search.goal import Goal
from onnx_musco.search.measure import Gain, Meter, Trial, stored_score
from onnx_musco.tasks.limit import Limit
from onnx_musco.techniques.factorize.step import Factorize
from onnx_musco.techniques.quantize.technique import Quantize
from onnx_musco.techniques.technique import Draft, Step

logger = logging.getLogger(__name__)

# Two timings of one model differ by nearly this much.
_WORTHWHILE_SPEEDUP = 1.03
# On a busy machine, speed-ups that were measured minutes apart can be this far off each other.
_TIMING_DRIFT = 1.3


@dataclass(frozen=True)
class Candidate:
    """A `fitted` model with the steps that need no fit, which are applied only if it is run."""

    fitted: Built
    last_steps: tuple[Step, ...]
    applier: Applier

    @property
    def recipe(self) -> Recipe:
        return self.fitted.recipe.then(*self.last_steps)

    @cached_property
    def draft(self) -> Draft:
        return self.applier.apply(self.fitted, *self.last_steps).draft


@dataclass(frozen=True)
class Verdict:
    """The fraction of the limit that a trial `used`, and whether it `gains` over its rival."""

    trial: Trial
    used: float
    gains: bool

    @property
    def accepted(self) -> bool:
        return self.gains and self.used <= 1


@dataclass(frozen=True)
class Winner:
    """`number` is the trial's place among all, from 1."""

    recipe: Recipe
    draft: Draft
    trial: Trial
    number: int


class Trials:
    """Each recipe is timed once and scored once. `on_best` is told of each new winner."""

    def __init__(
        self, goal: Goal, meter: Meter, checkpoint: Checkpoint, on_best: Callable[[Winner], None]
    ) -> None:
        self._goal, self._meter, self._checkpoint, self._on_best = goal, meter, checkpoint, on_best
        self._gains: dict[Recipe, Gain] = {}
        self._races: dict[tuple[Recipe, Recipe], float] = {}
        self.scored: dict[Recipe, Trial] = {}
        self.best: Candidate | None = None
        self.any_within_limit = False

    @property
    def winner(self) -> Winner | None:
        return self._as_winner(self.best) if self.best else None

    def judge(
        self, candidate: Candidate, limit: Limit | None, rival: Gain | None = None
    ) -> Verdict:
        """The acceptance rule: a candidate wins if it is within the limit and beats the best.

        A step that is optional must also gain over its `rival`, the same model without it.
        """
        trial = self._score(candidate)
        scores = [each.score for each in self.scored.values()]
        used = limit.likely_used(trial.score, scores) if limit else 0.0
        verdict = Verdict(trial, used, rival is None or self._is_worthwhile(trial, rival))
        logger.info("%s", verdict)
        self.any_within_limit |= used <= 1
        if verdict.accepted and self._beats_best(candidate, trial):
            self.best = candidate
            self._on_best(self._as_winner(candidate))
        return verdict

    def could_win(self, candidate: Candidate) -> bool:
        """Whether it gets further toward the goal than the best, or as far and is faster.

        This needs no score, which takes far longer than a timing.
        """
        if self.best is None:
            return not self._by_speed or self.gain(candidate).speedup > 1
        lead = self._progress(candidate) - self._progress(self.best)
        return lead > 0 if lead else self._speedup_over(self.best, candidate) > 1

    def a_fit_won(self) -> bool:
        return bool(self.best and self.best.fitted.recipe.steps)

    def fits_lost(self) -> bool:
        """Whether there were fitted candidates, and none of them won."""
        return any(recipe.all(Factorize) for recipe in self.scored) and not self.a_fit_won()

    def gain(self, candidate: Candidate) -> Gain:
        recipe = candidate.recipe.untrained()
        if recipe not in self._gains:
            saved = recipe.place(self._checkpoint).recall(
                "gain", lambda: Saved(asdict(self._meter.gain(candidate.draft)))
            )
            self._gains[recipe] = Gain(**saved.facts)
        return self._gains[recipe]

    @property
    def _by_speed(self) -> bool:
        return self._goal.measure == "latency"

    def _as_winner(self, candidate: Candidate) -> Winner:
        recipe = candidate.recipe
        number = list(self.scored).index(recipe) + 1
        return Winner(recipe, candidate.draft, self.scored[recipe], number)

    def _beats_best(self, candidate: Candidate, trial: Trial) -> bool:
        winner = self.winner
        if winner and winner.recipe.untrained() == candidate.recipe.untrained():
            return trial.score.output_error < winner.trial.score.output_error
        return self.could_win(candidate)

    def _progress(self, candidate: Candidate) -> float:
        """How far a candidate gets toward a goal that is not speed."""
        if self._by_speed:
            return 0
        if self._goal.dictated:
            return len(candidate.fitted.recipe.untrained().steps)
        return self.gain(candidate).cut(self._goal.measure)

    def _speedup_over(self, best: Candidate, candidate: Candidate) -> float:
        """Where their own timings are too close to tell, the two are timed side by side."""
        ratio = self.gain(candidate).speedup / self.gain(best).speedup
        if not 1 / _TIMING_DRIFT < ratio < _TIMING_DRIFT:
            return ratio
        if (pair := (best.recipe, candidate.recipe)) not in self._races:
            place = candidate.recipe.place(best.recipe.place(self._checkpoint))
            saved = place.recall(
                "race", lambda: Saved(self._meter.race(best.draft, candidate.draft))
            )
            self._races[pair] = saved.facts
        return self._races[pair]

    def _is_worthwhile(self, gain: Gain, rival: Gain) -> bool:
        measure = self._goal.measure
        counts_less = not self._by_speed and gain.cut(measure) > rival.cut(measure)
        return counts_less or gain.speedup >= _WORTHWHILE_SPEEDUP * rival.speedup

    def _score(self, candidate: Candidate) -> Trial:
        recipe = candidate.recipe
        if recipe not in self.scored:
            gain = self.gain(candidate)
            saved = recipe.place(self._checkpoint).recall(
                "score", lambda: Saved(asdict(self._meter.score(candidate.draft)))
            )
            listed = [each for trial in self.scored.values() for each in trial.training]
            self.scored[recipe] = Trial(
                **asdict(gain),
                score=stored_score(saved.facts),
                training=[each for each in candidate.fitted.draft.trainings if each not in listed],
                reduced=any(step.reduces for step in recipe.steps),
                quantized=bool(recipe.all(Quantize)),
            )
        return self.scored[recipe]
