"""A site's options, with what each saves and what it harms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_musco.algebra.chain import Choice
from onnx_musco.arrays import Array
from onnx_musco.planning.reduction import Site


@dataclass(frozen=True, eq=False)
class Menu:
    """A site's options. The first, None, leaves it as it is."""

    members: Sequence[str]
    choices: Sequence[Choice | None]
    savings: Array
    damages: Array
    drags: Array

    @staticmethod
    def of(site: Site, damages: Array) -> "Menu":
        columns = (np.append(0, each) for each in (site.savings, damages, site.drags))
        menu = Menu(site.members, [None, *site.choices], *columns)
        return menu.only([0, *np.flatnonzero(menu.savings > 0).tolist()])

    def only(self, kept: Sequence[int]) -> "Menu":
        choices = [self.choices[index] for index in kept]
        return Menu(self.members, choices, self.savings[kept], self.damages[kept], self.drags[kept])

    def efficient(self) -> "Menu":
        """Without the options that another beats on both counts."""
        order = np.lexsort((self.damages, -self.savings))
        best = np.minimum.accumulate(self.damages[order])
        # Among options that do no harm, the milder ones let the target be met closely.
        return self.only(sorted(order[self.damages[order] <= best + 1e-9]))
