"""Which exact rewrites stay: those with which the finished model measures faster."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace

from onnx_musco.recipe.recipe import Applier, Built, Recipe
from onnx_musco.runtime.deployment import Deployment
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.techniques.quantize.technique import Quantize
from onnx_musco.techniques.rewrite.technique import Rewrite, trainable_layers
from onnx_musco.techniques.technique import Draft, Step

logger = logging.getLogger(__name__)

# A rewrite loses nothing, so a wrong verdict either way costs only the timing's error.
_LEAST_SPEEDUP = 1.005


class RewriteRaces:
    """In each precision, a rewrite is timed again only where it replaces further nodes."""

    def __init__(self, applier: Applier, deployment: Deployment) -> None:
        self._applier, self._deployment = applier, deployment
        self._winners: dict[tuple[Recipe, tuple[str, ...], Rewrite], tuple[str, ...]] = {}
        self._timed: dict[tuple[str, bool], list[tuple[set[str], float]]] = {}

    def settled(self, fitted: Built, steps: Sequence[Step]) -> tuple[Step, ...]:
        """The steps, with the proposed `Rewrite` cut down to what gains on this model."""
        recipe = Recipe(tuple(steps))
        if (proposed := recipe.last(Rewrite)) is None:
            return recipe.steps
        place, int8 = steps.index(proposed), recipe.last(Quantize)
        before, after = steps[:place], steps[place + 1 :]
        # A float layer must keep its name, and a float result must remain fit for `finetune`.
        spared = int8.float_layers if int8 else trainable_layers(fitted.draft.network)
        step = replace(proposed, spared=spared)
        if not self._applier.technique_of(Rewrite).planned:
            # The levels of the other steps hardly change what a rewrite gains.
            key = fitted.recipe.untrained(), tuple(each.name for each in steps), step
            if key not in self._winners:
                draft = self._applier.stand_in(fitted.draft, before)
                self._winners[key] = self._faster_ones(draft, step, after)
            step = replace(step, names=self._winners[key])
        return (*before, *([step] if step.names else []), *after)

    def _faster_ones(self, draft: Draft, step: Rewrite, after: Sequence[Step]) -> tuple[str, ...]:
        """Each rewrite in turn is set against the model with those that have won so far."""
        winners = []
        for name in step.names:
            edited = self._applier.stand_in(draft, [replace(step, names=(name,))])
            if edited is not draft and self._speedup(name, draft, edited, after) > _LEAST_SPEEDUP:
                draft = edited
                winners.append(name)
        return tuple(winners)

    def _speedup(self, name: str, draft: Draft, edited: Draft, after: Sequence[Step]) -> float:
        kept = set(map(id, edited.finished.nodes))
        replaced = {node.name for node in draft.finished.nodes if id(node) not in kept}
        timed = self._timed.setdefault((name, bool(after)), [])
        for nodes, speedup in reversed(timed):
            if replaced <= nodes:
                return speedup

        def race() -> float:
            try:
                pair = (self._applier.stand_in(each, after).finished for each in (draft, edited))
                return self._deployment.speedup_of_edit(*pair)
            except RuntimeFailure as error:
                logger.info("with the rewrite %s, the model does not run: %s", name, error)
                return 0.0

        digest = hashlib.sha256(repr((bool(after), sorted(replaced))).encode()).hexdigest()[:16]
        speedup = self._applier.checkpoint.fact(f"rewrite/{name}/{digest}", race)
        logger.info("the rewrite %s gives %.3f times the speed", name, speedup)
        timed.append((replaced, speedup))
        return speedup
