"""The MUSCO loop: choose ranks, factorize, fine-tune, and repeat."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from onnx_musco.graph.network import Network
from onnx_musco.recipe.recipe import Applier, Built
from onnx_musco.techniques.factorize.step import Factorize
from onnx_musco.techniques.factorize.technique import Factorization
from onnx_musco.techniques.finetune import FineTune
from onnx_musco.techniques.technique import Step

RankSelection = Callable[[int, Network], Factorize | None]
"""From a round's number and the model so far to its ranks. None once these have settled."""


@dataclass(frozen=True)
class Musco:
    """Each round takes the layers in `layer_groups` parts, and fine-tunes after each part."""

    applier: Applier
    layer_groups: int

    def run(
        self, model: Built, select_ranks: RankSelection, rounds: int, time_share: float = 1.0
    ) -> Iterator[Built]:
        """The model after each round. Together they train for `time_share` of the time left."""
        factorization: Factorization = self.applier.technique_of(Factorize)
        for done in range(rounds):
            ranks = select_ranks(done, model.draft.network)
            if ranks is None:
                return
            groups = factorization.in_groups(ranks, model.draft, self.layer_groups)
            for index, factorize in enumerate(groups):
                share = _even_share(time_share, done * len(groups) + index, rounds * len(groups))
                model = self.applier.apply(model, factorize, FineTune(share))
            if groups:
                yield model

    def follow(
        self, original: Built, steps: Sequence[Step], time_share: float = 1.0
    ) -> Iterator[Built]:
        """The same for steps that are known beforehand. Each `Factorize` among them is a round.

        The others come first, and the first round refits the layers that they disturb.
        """
        ranks = [step for step in steps if isinstance(step, Factorize)] or [Factorize()]
        start = self.applier.apply(original, *(s for s in steps if not isinstance(s, Factorize)))
        model = start
        for model in self.run(start, lambda done, _: ranks[done], len(ranks), time_share):
            yield model
        if model is start:
            yield start


def _even_share(time_share: float, done: int, count: int) -> float:
    """The share of the time now left that gives each of `count` trainings as much."""
    return time_share / (count - time_share * done)
