"""The MUSCO loop: choose ranks, factorize, fine-tune, score, and repeat."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from onnx_musco.algebra.chain import Plan
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.graph.network import Network
from onnx_musco.inputs.options import Target
from onnx_musco.loop.finish import Finish
from onnx_musco.loop.measure import Meter, Step
from onnx_musco.loop.stop import StopReason
from onnx_musco.planning.reduction import Reduction
from onnx_musco.tasks.limit import Limit
from onnx_musco.train.tuner import Tuner


@dataclass(frozen=True)
class Schedule:
    """`plan` takes the step's number and the network so far, and gives None once ranks settle.

    `time_share` is the part of the remaining training time that all steps together may use.
    """

    plan: Callable[[int, Network], Plan | None]
    steps: int
    target: Target | None = None
    limit: Limit | None = None
    time_share: float = 1.0

    @staticmethod
    def of(
        plans: Sequence[Plan], limit: Limit | None = None, time_share: float = 1.0
    ) -> "Schedule":
        return Schedule(lambda number, _: plans[number], len(plans), None, limit, time_share)


@dataclass(frozen=True)
class Outcome:
    """The last model within the limit, if any. `errors` has those of its layers' fits."""

    network: Network | None = None
    kept: Step | None = None
    errors: Mapping[str, float] = field(default_factory=dict)
    steps: tuple[Step, ...] = ()
    stop: StopReason = StopReason.STEPS_DONE
    plan: Plan = field(default_factory=dict)
    finish: Finish | None = None


@dataclass(frozen=True)
class Loop:
    original: Network
    reduction: Reduction
    tuner: Tuner
    meter: Meter
    finish: Finish
    layer_groups: int

    def run(self, schedule: Schedule, checkpoint: Checkpoint) -> Outcome:
        outcome, network, errors = Outcome(), self.original, dict[str, float]()
        for number in range(schedule.steps):
            plan = schedule.plan(number, network)
            if plan is None:
                return replace(outcome, stop=StopReason.RANKS_SETTLED)
            parts, rounds = self.reduction.parts(network, plan, self.layer_groups), []
            if not parts:
                continue
            for index, part in enumerate(parts):
                place = checkpoint.within(f"{number}.{index}")
                network, fitted = self.reduction.apply(network, part, place)
                errors = {**errors, **fitted}
                rounds_left = (schedule.steps - number) * len(parts) - index
                rounds_done = number * len(parts) + index
                share = schedule.time_share / (
                    rounds_left + (1 - schedule.time_share) * rounds_done
                )
                network, training = self.tuner.tune(network, share, place)
                rounds += [training] if training else []

            step = self.meter.measure(network, self.finish, rounds, checkpoint.within(number))
            steps = (*outcome.steps, step)
            if schedule.limit and schedule.limit.load(step.score) > 1:
                return replace(outcome, steps=steps, stop=StopReason.STEP_BREAKS_LIMIT)
            outcome = Outcome(network, step, errors, steps, plan=plan, finish=self.finish)
            if schedule.target and step.cut(schedule.target.measure) >= schedule.target.cut:
                return replace(outcome, stop=StopReason.TARGET_MET)
        return outcome
