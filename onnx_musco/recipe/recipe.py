"""A recipe, and the model that it makes of the original."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from onnx_musco.checkpoint import Checkpoint
from onnx_musco.techniques.finetune import FineTune
from onnx_musco.techniques.technique import AnyStep, Draft, Step, Technique


@dataclass(frozen=True)
class Recipe:
    """The steps that make one candidate model of the original, in order."""

    steps: tuple[Step, ...] = ()

    def then(self, *steps: Step) -> "Recipe":
        return Recipe((*self.steps, *steps))

    def all(self, kind: type[AnyStep]) -> list[AnyStep]:
        return [step for step in self.steps if isinstance(step, kind)]

    def last(self, kind: type[AnyStep]) -> AnyStep | None:
        return next(reversed(self.all(kind)), None)

    def untrained(self) -> "Recipe":
        """The recipe of a model with the same graph, and so with the same speed."""
        return Recipe(tuple(step for step in self.steps if not isinstance(step, FineTune)))

    def place(self, checkpoint: Checkpoint) -> Checkpoint:
        """Where its last step's work and its measurements are kept."""
        return checkpoint.within(hashlib.sha256(repr(self.steps).encode()).hexdigest()[:16])

    def entries(self) -> list[dict[str, Any]]:
        """The recipe as a plan or a report holds it."""
        return [{"step": step.name, **step.fields()} for step in self.steps]


@dataclass(frozen=True)
class Built:
    """A recipe that has been carried out. Recipes that go on from it share that work."""

    draft: Draft
    recipe: Recipe = field(default_factory=Recipe)


class Applier:
    """Hands each step to its technique."""

    def __init__(self, techniques: Sequence[Technique[Any]], checkpoint: Checkpoint) -> None:
        self.techniques, self.checkpoint = techniques, checkpoint
        self._by_step = {technique.step: technique for technique in techniques}

    def technique_of(self, kind: type[Step]) -> Any:
        return self._by_step[kind]

    def apply(self, built: Built, *steps: Step) -> Built:
        for step in steps:
            recipe, technique = built.recipe.then(step), self._by_step[type(step)]
            draft = technique.apply(step, built.draft, recipe.place(self.checkpoint))
            if draft is not built.draft:
                built = Built(draft, recipe)
        return built

    def stand_in(self, draft: Draft, steps: Iterable[Step]) -> Draft:
        """A draft that runs as fast as the steps would make it, without fitting anything."""
        for step in steps:
            draft = self._by_step[type(step)].stand_in(step, draft)
        return draft
