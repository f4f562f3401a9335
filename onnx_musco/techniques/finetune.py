"""Fine-tuning, as a step: the model is distilled from the original."""

from dataclasses import dataclass, field, replace

import numpy as np

from onnx_musco.checkpoint import Checkpoint
from onnx_musco.graph.network import Network
from onnx_musco.techniques.downscale.technique import teacher_for
from onnx_musco.techniques.entry import Entry
from onnx_musco.techniques.technique import Draft, Step, Technique


@dataclass(frozen=True)
class FineTune(Step):
    """Train for a `share` of the time that is left. How long that is makes no other recipe."""

    name = "finetune"
    share: float = field(default=1.0, compare=False, repr=False)

    @classmethod
    def read(cls, entry: Entry, given: Network) -> None:
        """A replay trains after each fit as its own options say, whatever the plan's run did."""


class FineTuning(Technique[FineTune]):
    step = FineTune

    def apply(self, step: FineTune, draft: Draft, checkpoint: Checkpoint) -> Draft:
        teacher = teacher_for(draft.network, self.context.reference)
        # A detector's teacher is downscaled too, so that step alone leaves it nothing to learn.
        if _are_same(draft.network, (teacher or self.context.reference).network):
            return draft
        network, training = self.context.tuner.tune(draft.network, step.share, checkpoint, teacher)
        if network is draft.network:
            return draft
        trainings = (*draft.trainings, training) if training else draft.trainings
        return replace(draft, network=network, trainings=trainings)


def _are_same(one: Network, other: Network) -> bool:
    alike = (np.array_equal(array, other.weights.get(n, ())) for n, array in one.weights.items())
    return one.nodes == other.nodes and all(alike)
