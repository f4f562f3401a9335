"""`--ranks auto`: the plan that loses least within one budget for the whole model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.events import track
from onnx_musco.factorize.chain import Choice, Plan
from onnx_musco.planning.costs import Costs
from onnx_musco.planning.reduction import Reduction, Site
from onnx_musco.ranks.allocate import allocate

# A timing is aimed a little above its target, so that it holds when measured afresh.
_TIMING_WINDOW = (1.02, 1.055)
_CORRECTIONS = 6


@dataclass(frozen=True)
class _Menu:
    """A site's options. The first, None, leaves it as it is."""

    members: Sequence[str]
    choices: Sequence[Choice | None]
    savings: Array
    damages: Array
    drags: Array

    def only(self, kept: Sequence[int]) -> "_Menu":
        choices = [self.choices[index] for index in kept]
        return _Menu(
            self.members, choices, self.savings[kept], self.damages[kept], self.drags[kept]
        )

    def efficient(self) -> "_Menu":
        """Without the options that another beats on both counts."""
        order = np.lexsort((self.damages, -self.savings))
        best = np.minimum.accumulate(self.damages[order])
        # Among options that do no harm, the milder ones let the target be met closely.
        return self.only(sorted(order[self.damages[order] <= best + 1e-9]))


class Budget:
    def __init__(self, costs: Costs, reduction: Reduction, checkpoint: Checkpoint) -> None:
        self._costs, self._menus = costs, []
        for site in track(reduction.sites(), "Weighing ranks"):
            damages = _recalled_damages(reduction, site, checkpoint)
            columns = (np.append(0, c) for c in (site.savings, damages, site.drags))
            menu = _Menu(site.members, [None, *site.choices], *columns)
            self._menus.append(menu.only([0, *np.flatnonzero(menu.savings > 0).tolist()]))
        self._efficient = [menu.efficient() for menu in self._menus]

    def damage(self, cut: float) -> float:
        """The relative squared error that is predicted for this cut."""
        picks = self._picks(self._efficient, self._saving_for(cut))
        return float(sum(menu.damages[pick] for menu, pick in zip(self._efficient, picks)))

    def plan(self, cut: float) -> Plan:
        if self._costs.exact:
            saving = self._saving_for(cut)
            # What one more unit of saving costs in damage is what a unit of drag is worth.
            milder = 1 / (1 - 0.95 * (1 - 1 / cut))
            price = max(self.damage(cut) - self.damage(milder), 0) / (0.05 * saving)
            priced = (replace(m, damages=m.damages + price * m.drags) for m in self._menus)
            return self._plan([menu.efficient() for menu in priced], saving)
        aim = cut * float(np.mean(_TIMING_WINDOW))
        saving, low, high = self._saving_for(aim), 0.0, math.inf
        tried: list[tuple[float, Plan]] = []
        for _ in range(_CORRECTIONS):
            plan = self._plan(self._efficient, saving)
            measured = self._costs.cut(plan)
            tried.append((measured, plan))
            if _TIMING_WINDOW[0] <= measured / cut <= _TIMING_WINDOW[1]:
                break
            low, high = (saving, high) if measured < aim else (low, saving)
            saving += self._saving_for(aim) - self._saving_for(measured)
            if not low < saving < high:
                saving = (low + high) / 2
        return min(tried, key=lambda each: (each[0] < cut, abs(each[0] - aim)))[1]

    def steps(self, final: Plan, count: int) -> list[Plan]:
        """Plans that come down to `final` by equal factors, and never change a layer's method."""
        menus = [menu for menu in self._menus if menu.members[0] in final]
        saved = sum(menu.savings[menu.choices.index(final[menu.members[0]])] for menu in menus)
        cut = self._costs.total / max(self._costs.total - saved, 0.01 * self._costs.total)
        plans = [final]
        for step in range(count - 1, 0, -1):
            menus = [
                menu.only([i for i, choice in enumerate(menu.choices) if _covers(choice, later)])
                for menu in menus
                if (later := plans[0].get(menu.members[0]))
            ]
            plans.insert(0, self._plan(menus, self._saving_for(cut ** (step / count))))
        return plans

    def _saving_for(self, cut: float) -> float:
        return self._costs.total * (1 - 1 / cut)

    def _picks(self, menus: Sequence[_Menu], saving: float) -> list[int]:
        if not menus:
            return []
        most = [menu.savings.max() for menu in menus]
        costs = [top - menu.savings for top, menu in zip(most, menus)]
        return allocate(costs, [menu.damages for menu in menus], sum(most) - saving)

    def _plan(self, menus: Sequence[_Menu], saving: float) -> Plan:
        return {
            name: choice
            for menu, pick in zip(menus, self._picks(menus, saving))
            if (choice := menu.choices[pick])
            for name in menu.members
        }


def _covers(choice: Choice | None, later: Choice) -> bool:
    if choice is None:
        return True
    return choice.method == later.method and all(a >= b for a, b in zip(choice.ranks, later.ranks))


def _recalled_damages(reduction: Reduction, site: Site, checkpoint: Checkpoint) -> Array:
    name = f"damage/{site.members[0]}"
    saved = checkpoint.recall(name, lambda: Saved(None, {"damages": reduction.damages(site)}))
    return saved.arrays["damages"]
