"""The techniques that need no fit: their levels are chosen on the original, for all candidates."""

import bisect
from collections.abc import Mapping
from typing import Any

from onnx_musco.events import warn
from onnx_musco.recipe.plan_file import read_recipe
from onnx_musco.recipe.recipe import Applier, Built, Recipe
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.search.measure import Trial
from onnx_musco.search.next_level import LevelSearch
from onnx_musco.search.rewrites import RewriteRaces
from onnx_musco.search.trials import Candidate, Trials, Verdict, fraction_used
from onnx_musco.tasks.limit import Limit
from onnx_musco.techniques.entry import Entry
from onnx_musco.techniques.rewrite.technique import Rewrite, Rewriting
from onnx_musco.techniques.technique import MeasuredTechnique, Step

Measured = MeasuredTechnique[Any]
_TRIALS = 5
# A model that allows a smaller cut than this without a fit is better served by one.
_WORTHWHILE_CUT = 1.2
_TIMING_MARGIN = 1.02
_NEARLY_SPENT = 0.8


class Levels:
    """After `choose`, fits go on from the trial `start`, unless the `limit_is_spent`."""

    def __init__(self, applier: Applier, trials: Trials) -> None:
        self._goal, self._applier, self._trials = trials.goal, applier, trials
        self._techniques = [
            each
            for each in applier.techniques
            if isinstance(each, MeasuredTechnique) and each.levels
        ]
        # Rewrites lose nothing, so every candidate gets those that are faster on it.
        self._chosen = {
            each: each.levels
            for each in self._techniques
            if each.required or isinstance(each, Rewriting)
        }
        self._rewrites = RewriteRaces(applier, trials.meter.deployment)
        self.limit_is_spent = False
        self.start: Trial | None = None

    @property
    def likely_trials(self) -> int:
        return sum(min(each.levels, 3 if each.step.reduces else 1) for each in self._techniques)

    def choose(self, original: Built, fits_follow: bool) -> None:
        """The last to be applied is chosen first, since it changes what the others save."""
        for technique in reversed(self._techniques):
            winner = self._trials.winner
            is_done = self.limit_is_spent or (winner and self._goal.is_met_by(winner.trial))
            if technique.planned or is_done:
                continue
            try:
                if isinstance(technique, Rewriting):
                    self._try_rewrites_alone(original)
                else:
                    self._choose(technique, original, fits_follow)
            except RuntimeFailure as error:
                if technique.required:
                    raise
                warn(
                    f"the step {technique.step.name} is left out: the model would not run ({error})"
                )

    def candidate(self, fitted: Built, changes: Mapping[Measured, int] | None = None) -> Candidate:
        """The model with the chosen levels, but for `changes`. Level 0 leaves a technique out."""
        levels, steps = {**self._chosen, **(changes or {})}, list[Step]()
        for technique in self._techniques:
            if level := levels.get(technique):
                steps += self._proposed(technique, level, fitted)
        return Candidate(fitted, self._rewrites.settled(fitted, steps), self._applier)

    def judge(self, fitted: Built, limit: Limit | None) -> Verdict:
        """Judge a fitted model with the chosen levels, and without each optional one."""
        verdict = self._trials.judge(self.candidate(fitted), limit)
        for technique in self._chosen:
            # Each rewrite has been timed against the model without it.
            if technique.required or isinstance(technique, Rewriting):
                continue
            if self._trials.could_win(plainer := self.candidate(fitted, {technique: 0})):
                self._trials.judge(plainer, limit)
        return verdict

    def _try_rewrites_alone(self, original: Built) -> None:
        """Where INT8 was not taken, no trial has had the rewrites that suit float."""
        candidate = self.candidate(original)
        is_new = candidate.recipe.all(Rewrite) and candidate.recipe not in self._trials.scored
        if is_new and self._trials.could_win(candidate):
            verdict = self._trials.judge(candidate, self._goal.limit_alone(reduces=False))
            self.start = verdict.trial if verdict.accepted else self.start

    def _choose(self, technique: Measured, original: Built, fits_follow: bool) -> None:
        reduces = technique.step.reduces
        limit, without = self._goal.limit_alone(reduces), self.candidate(original, {technique: 0})
        top = self._enough(technique, original) if reduces else technique.levels
        # Where the limit alone ends the search, a middle level tells most of where that lies.
        first = (top + 1) // 2 if reduces and self._goal.aim is None else top
        search = LevelSearch(first, top, fraction_used(limit, self.start) if self.start else 0)
        before = self.start.macs_cut if self.start else 1.0
        for _ in range(_TRIALS if fits_follow else technique.levels):
            if (level := search.next_level()) is None:
                return
            candidate = self.candidate(original, {technique: level})
            if candidate.recipe == without.recipe:
                return
            rival = None if technique.required else self._trials.gain(without)
            verdict = self._trials.judge(candidate, limit, rival)
            cut = verdict.trial.macs_cut / before
            is_slight = reduces and fits_follow and cut < _WORTHWHILE_CUT and level < top
            if (verdict.accepted and not is_slight) or technique.required:
                self._chosen[technique] = level
            if verdict.accepted and not is_slight:
                self.start = verdict.trial
                if reduces and self._goal.binding_limit:
                    self.limit_is_spent = level < top or verdict.used > _NEARLY_SPENT
            if not verdict.gains and (level == top or verdict.used > 1):
                return
            search.record(level, verdict.used)

    def _enough(self, technique: Measured, original: Built) -> int:
        """The mildest level that reaches the goal's aim, or else the strongest."""
        if (aim := self._goal.aim) is None:
            return technique.levels

        def cut(level: int) -> float:
            steps = self.candidate(original, {technique: level}).last_steps
            draft = self._applier.stand_in(original.draft, steps)
            reached = self._trials.meter.cut(draft, aim.measure)
            return reached / _TIMING_MARGIN if aim.measure == "latency" else reached

        return self._applier.checkpoint.fact(
            f"level/{technique.step.name}",
            lambda: bisect.bisect_left(range(technique.levels), aim.cut, key=cut),
        )

    def _proposed(self, technique: Measured, level: int, fitted: Built) -> tuple[Step, ...]:
        """A proposal may depend on the clock, so a resumed run takes the one that was made."""

        def propose() -> dict[str, Any]:
            step = technique.propose(level, fitted.draft)
            return {"recipe": Recipe((step,) if step else ()).entries()}

        place = fitted.recipe.place(self._applier.checkpoint)
        saved = place.fact(f"proposal/{technique.step.name}/{level}", propose)
        return read_recipe(Entry(saved, "the checkpoint"), fitted.draft.network).steps
