"""The plan that loses least within one budget for the whole model."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onnx_musco.algebra.chain import Choice, Plan
from onnx_musco.algebra.knapsack import allocate
from onnx_musco.arrays import Array
from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.events import track
from onnx_musco.planning.costs import Costs
from onnx_musco.planning.menu import Menu
from onnx_musco.planning.narrowing import Narrowing
from onnx_musco.planning.reduction import Reduction, Site

# A timing is aimed a little above its target, so that it holds when measured afresh.
_TIMING_WINDOW = (1.02, 1.055)
_CORRECTIONS = 6


class Budget:
    def __init__(self, costs: Costs, reduction: Reduction, checkpoint: Checkpoint) -> None:
        sites = reduction.sites()
        menus = list(map(Menu.of, sites, _recalled_damages(reduction, sites, checkpoint.lasting)))
        self._costs, self._narrowing = costs, Narrowing(costs, menus)
        self._candidates = functools.cache(self._narrowing.candidates)

    def damage(self, cut: float) -> float:
        """The relative squared error that is predicted for this cut."""
        return self._best(self._costs.saving_for(cut))[0]

    def plan(self, cut: float, roughly: bool = False) -> Plan:
        """Unless `roughly` will do, a plan for latency is timed, and corrected."""
        if self._costs.exact:
            saving = self._costs.saving_for(cut)
            # What one more unit of saving costs in damage is what a unit of drag is worth.
            rise = self._best(saving)[0] - self._best(0.95 * saving)[0]
            return self._best(saving, max(rise, 0) / (0.05 * saving) if saving > 0 else 0)[1]
        if roughly:
            return self._best(self._costs.saving_for(cut))[1]
        aim = cut * float(np.mean(_TIMING_WINDOW))
        saving, low, high = self._costs.saving_for(aim), 0.0, math.inf
        tried: list[tuple[float, Plan]] = []
        for _ in range(_CORRECTIONS):
            plan = self._best(saving)[1]
            measured = self._costs.cut(plan)
            tried.append((measured, plan))
            if _TIMING_WINDOW[0] <= measured / cut <= _TIMING_WINDOW[1]:
                break
            low, high = (saving, high) if measured < aim else (low, saving)
            saving += self._costs.saving_for(aim) - self._costs.saving_for(measured)
            if not low < saving < high:
                saving = (low + high) / 2
        return min(tried, key=lambda each: (each[0] < cut, abs(each[0] - aim)))[1]

    def steps(self, final: Plan, count: int) -> list[Plan]:
        """Plans that come down to `final` by equal factors, and never change a layer's method.

        The widths are all taken in the first.
        """
        widths = {name: choice for name, choice in final.items() if name in self._costs.widths}
        menus, total = self._narrowing.ranks_after(widths), self._costs.total
        cut = self._costs.head_start * total / max(total - self._costs.saved(final), 0.01 * total)
        plans = [final]
        for step in range(count - 1, 0, -1):
            menus = [
                menu.only([i for i, choice in enumerate(menu.choices) if _covers(choice, later)])
                for menu in menus
                if (later := plans[0].get(menu.members[0]))
            ]
            saving = self._costs.saving_for(cut ** (step / count)) - self._costs.saved(widths)
            plans.insert(0, widths | _share(menus, saving)[2])
        return plans

    def _best(self, saving: float, drag_price: float = 0.0) -> tuple[float, Plan]:
        """The least damage, and its plan."""
        outcomes = []
        for widths in self._candidates(saving):
            menus = self._narrowing.ranks_after(widths)
            priced = [
                replace(m, damages=m.damages + drag_price * m.drags).efficient() for m in menus
            ]
            short, damage, ranks = _share(priced, saving - self._costs.saved(widths))
            outcomes.append((short, damage + self._narrowing.damage(widths), {**widths, **ranks}))
        return min(outcomes, key=lambda outcome: outcome[:2])[1:]


def _share(menus: Sequence[Menu], saving: float) -> tuple[float, float, dict[str, Choice]]:
    """What is missing of the saving, the damage, and the choices."""
    most = [menu.savings.max() for menu in menus]
    costs = [top - menu.savings for top, menu in zip(most, menus)]
    picks = allocate(costs, [menu.damages for menu in menus], sum(most) - saving) if menus else []
    plan = {
        name: choice
        for menu, pick in zip(menus, picks)
        if (choice := menu.choices[pick])
        for name in menu.members
    }
    damage = float(sum(menu.damages[pick] for menu, pick in zip(menus, picks)))
    return max(saving - sum(most), 0), damage, plan


def _covers(choice: Choice | None, later: Choice) -> bool:
    if choice is None:
        return True
    return choice.method == later.method and all(a >= b for a, b in zip(choice.ranks, later.ranks))


def _recalled_damages(
    reduction: Reduction, sites: Sequence[Site], checkpoint: Checkpoint
) -> list[Array]:
    names = {site: f"damage/{site.members[0]}" for site in sites}
    saved = {site: piece for site in sites if (piece := checkpoint.load(names[site]))}
    missing = [site for site in sites if site not in saved]
    weighed = track(reduction.damages(missing), "Weighing the choices", len(missing))
    for damages, site in zip(weighed, missing):
        saved[site] = Saved(None, {"damages": damages})
        checkpoint.save(names[site], saved[site])
    return [saved[site].arrays["damages"] for site in sites]
