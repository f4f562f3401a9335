"""A site's choices, with what each saves and what it harms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.costs.sites import Site

UNCHANGED = -1


@dataclass(frozen=True, eq=False)
class Menu:
    """`picks` are indices into the site's choices. The first leaves the site `UNCHANGED`."""

    site: Site
    picks: Array
    savings: Array
    damages: Array
    overheads: Array

    @staticmethod
    def of(site: Site, damages: Array) -> "Menu":
        columns = (np.append(0, each) for each in (site.savings, damages, site.overheads))
        return Menu(site, np.arange(UNCHANGED, len(damages)), *columns).where(True)

    @property
    def choices(self) -> list[Any]:
        return [None if pick == UNCHANGED else self.site.choices[pick] for pick in self.picks]

    def where(self, allowed: Array | list[bool] | bool) -> "Menu":
        """The allowed choices that save anything, after the one that changes nothing."""
        return self._only(((self.savings > 0) & allowed) | (self.picks == UNCHANGED))

    def efficient(self) -> "Menu":
        """Without the choices that another beats on both counts."""
        order = np.lexsort((self.damages, -self.savings))
        best = np.minimum.accumulate(self.damages[order])
        # Among choices that do no harm, the milder ones let the target be met closely.
        return self._only(np.sort(order[self.damages[order] <= best + 1e-9]))

    def _only(self, kept: Array) -> "Menu":
        columns = self.picks, self.savings, self.damages, self.overheads
        return Menu(self.site, *(column[kept] for column in columns))


def plan_of(menus: list[Menu], rows: Sequence[int | np.integer]) -> dict[Site, int]:
    """The plan that takes that row of each menu."""
    picks = {menu.site: int(menu.picks[row]) for menu, row in zip(menus, rows)}
    return {site: pick for site, pick in picks.items() if pick != UNCHANGED}
