"""The ladder of plans: for each cut, the choices with the least predicted damage."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from onnx_musco.algebra.chain import Choice
from onnx_musco.algebra.knapsack import allocate
from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.costs.counted import Costs
from onnx_musco.costs.sites import ChainSite, Plan, Site, choices_in, total_saving
from onnx_musco.events import track
from onnx_musco.search.in_model import timed_in_model
from onnx_musco.search.menu import Menu, plan_of
from onnx_musco.search.pricing import Pricing, leanest_plan
from onnx_musco.techniques.technique import Draft, FittedTechnique, Step, Technique

# A timing is aimed a little above its target, so that it holds when measured afresh.
_TIMING_WINDOW = (1.02, 1.055)
_CORRECTIONS = 6
_SIZE_CORRECTIONS, _SIZE_MARGIN = 3, 1.003


class Ladder:
    """`reachable` is the cut of its top rung, the `leanest` plan."""

    def __init__(
        self,
        costs: Costs,
        techniques: Sequence[Technique[Any]],
        checkpoint: Checkpoint,
        speedup_of: Callable[[Sequence[Step]], float] | None = None,
        stand_in: Callable[[Sequence[Step]], Draft] | None = None,
    ) -> None:
        """Inexact costs need the `stand_in` for some steps, and `speedup_of`, which times it."""
        self._costs, self._speedup_of, self._checkpoint = costs, speedup_of, checkpoint
        self._techniques = [each for each in techniques if isinstance(each, FittedTechnique)]
        self._sites = [site for each in self._techniques for site in each.sites(costs)]
        if stand_in and not costs.exact:
            self._sites = timed_in_model(
                costs, self._sites, lambda plan: stand_in(self.steps(plan)).finished
            )
        self._margins: list[float] = []
        self.leanest = leanest_plan(costs, self._sites)
        self.reachable = float(checkpoint.fact("reachable", lambda: self._cut(self.leanest)))
        # Timed alone, a layer has its weights in the cache, so it saves less than in the model.
        expected, measured = total_saving(costs, self.leanest), costs.saving_for(self.reachable)
        is_low = not costs.exact and 0 < expected < measured
        self._alone_share = expected / measured if is_low else 1.0

    def damage(self, cut: float) -> float:
        """The relative squared error that is predicted for this cut."""
        return self._best(self._saving_for(cut))[0]

    def rung(self, number: int, cut: float, roughly: bool = False) -> Plan:
        """The plan for a cut. One for latency is timed and corrected, unless `roughly` will do.

        It then depends on the clock, so a resumed run takes the plan that had this `number`.
        """
        cut, key = cut * math.prod(self._margins), f"rung/{number}" + "+" * len(self._margins)

        def planned() -> dict[str, str]:
            plan = self._plan(cut, roughly)
            return {site.key: _label(site.choices[pick]) for site, pick in plan.items()}

        labels = self._checkpoint.fact(key, planned)
        plan = {
            site: pick
            for site in self._sites
            if site.key in labels
            for pick, choice in enumerate(site.choices)
            if _label(choice) == labels[site.key]
        }
        # Other timings, or another release, may have offered a choice that is gone.
        return plan if len(plan) == len(labels) else self._plan(cut, roughly)

    def corrects(self, excess: float) -> bool:
        """Whether later rungs will aim higher, after a file came out `excess` times too large.

        The bytes of its nodes and scales can only be estimated.
        """
        if excess <= 1 or len(self._margins) == _SIZE_CORRECTIONS:
            return False
        self._margins.append(_SIZE_MARGIN * excess**2)
        return True

    def steps(self, plan: Plan, rounds: int = 1) -> list[Step]:
        """The steps that carry a plan out. Over several `rounds`, ranks fall by equal factors."""
        chains: Plan = {site: pick for site, pick in plan.items() if isinstance(site, ChainSite)}
        at_once: Plan = {site: pick for site, pick in plan.items() if site not in chains}
        plans = self._descent(at_once, chains, rounds) if rounds > 1 else [chains]
        return [
            technique.step_for(choices)
            for each in (at_once, *plans)
            for technique in self._techniques
            if (choices := choices_in(each, technique.step.name))
        ]

    def _descent(self, at_once: Plan, chains: Plan, rounds: int) -> list[Plan]:
        """Each round's chains, which end with the given ones and never change their method."""
        menus, costs, plans = self._pricing.menus_after(at_once), self._costs, [chains]
        cut = costs.cut_for(min(total_saving(costs, {**at_once, **chains}), 0.99 * costs.total))
        for number in range(rounds - 1, 0, -1):
            menus = [
                menu.where([_covers(c, menu.site.choices[pick]) for c in menu.choices])
                for menu in menus
                if (pick := plans[0].get(menu.site)) is not None
            ]
            saving = self._saving_for(cut ** (number / rounds)) - total_saving(costs, at_once)
            plans.insert(0, _knapsack(menus, saving)[2])
        return plans

    def _cut(self, plan: Plan) -> float:
        if self._costs.exact or self._speedup_of is None:
            return self._costs.cut_for(total_saving(self._costs, plan))
        return self._speedup_of(self.steps(plan))

    def _saving_for(self, cut: float) -> float:
        return self._alone_share * self._costs.saving_for(cut)

    def _plan(self, cut: float, roughly: bool) -> Plan:
        saving = self._saving_for(cut)
        if self._costs.exact:
            # What one more unit of saving costs in damage is what a unit of overhead is worth.
            rise = self._best(saving)[0] - self._best(0.95 * saving)[0]
            return self._best(saving, max(rise, 0) / (0.05 * saving) if saving > 0 else 0)[1]
        if roughly:
            return self._best(saving)[1]
        aim = cut * float(np.mean(_TIMING_WINDOW))
        saving, low, high = self._saving_for(aim), 0.0, math.inf
        tried: list[tuple[float, Plan]] = []
        for _ in range(_CORRECTIONS):
            plan = self._best(saving)[1]
            measured = self._cut(plan)
            tried.append((measured, plan))
            if _TIMING_WINDOW[0] <= measured / cut <= _TIMING_WINDOW[1]:
                break
            low, high = (saving, high) if measured < aim else (low, saving)
            saving += self._saving_for(aim) - self._saving_for(measured)
            if not low < saving < high:
                saving = (low + high) / 2
        return min(tried, key=lambda each: (each[0] < cut, abs(each[0] - aim)))[1]

    def _best(self, saving: float, overhead_price: float = 0.0) -> tuple[float, Plan]:
        """The least damage at that saving, and its plan."""
        outcomes = []
        for widths in self._pricing.widths_for(saving):
            priced = [
                replace(menu, damages=menu.damages + overhead_price * menu.overheads).efficient()
                for menu in self._pricing.menus_after(widths)
            ]
            short, damage, rest = _knapsack(priced, saving - total_saving(self._costs, widths))
            outcomes.append((short, damage + self._pricing.damage(widths), {**widths, **rest}))
        return min(outcomes, key=lambda outcome: outcome[:2])[1:]

    @cached_property
    def _pricing(self) -> Pricing:
        """The first use predicts every choice's damage, which runs with other goals can share."""
        lasting = self._checkpoint.lasting.within("damages")
        saved = {site: piece for site in self._sites if (piece := lasting.load(site.key))}
        missing = [site for site in self._sites if site not in saved]
        predicted = (
            damages
            for technique in self._techniques
            for damages in technique.damages(
                [site for site in missing if site.technique == technique.step.name]
            )
        )
        for damages, site in zip(
            track(predicted, "Predicting the harm of cuts", len(missing)), missing
        ):
            saved[site] = Saved(None, {"damages": damages})
            lasting.save(site.key, saved[site])
        return Pricing(self._costs, [Menu.of(s, saved[s].arrays["damages"]) for s in self._sites])


def _knapsack(menus: list[Menu], saving: float) -> tuple[float, float, dict[Site, int]]:
    """The least harmful choices for a saving: what is missing of it, their damage, and the plan."""
    most = [menu.savings.max() for menu in menus]
    costs = [top - menu.savings for top, menu in zip(most, menus)]
    rows = allocate(costs, [menu.damages for menu in menus], sum(most) - saving) if menus else []
    damage = float(sum(menu.damages[row] for menu, row in zip(menus, rows)))
    return max(saving - sum(most), 0), damage, plan_of(menus, rows)


def _covers(choice: Choice | None, later: Choice) -> bool:
    """Whether a chain can be recompressed into the later one."""
    if choice is None:
        return True
    return choice.method == later.method and all(a >= b for a, b in zip(choice.ranks, later.ranks))


def _label(choice: Any) -> str:
    return json.dumps(choice, default=asdict)
