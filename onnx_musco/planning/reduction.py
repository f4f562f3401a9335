"""All that the planner and the loop know of a way to make the graph cheaper."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from onnx_musco.algebra.chain import Choice, Plan
from onnx_musco.arrays import Array
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.graph.network import Network


@dataclass(frozen=True, eq=False)
class Site:
    """A place where one choice is made. `members` are the names that take it in a plan.

    `savings` and `drags` have one value a choice, in the units of the run's `Costs`.
    """

    members: Sequence[str]
    choices: Sequence[Choice]
    savings: Array
    drags: Array


class Reduction(Protocol):
    def sites(self) -> Sequence[Site]:
        """Those where some choice saves anything."""

    def damages(self, sites: Sequence[Site]) -> Iterator[Array]:
        """For each site and choice, the relative squared error that it would add to the outputs."""

    def parts(self, network: Network, plan: Plan, count: int) -> list[Plan]:
        """What the plan changes in this network, in up to `count` parts."""

    def apply(
        self, network: Network, plan: Plan, checkpoint: Checkpoint
    ) -> tuple[Network, Mapping[str, float]]:
        """Fit the choices and rewrite the graph. Also gives the relative error of each fit."""
