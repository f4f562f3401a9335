"""Widths change what their layers' ranks save, and ranks what widths save. So both are chosen at
one price: the damage that a unit of cost is worth."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onnx_musco.algebra.chain import Choice, Plan
from onnx_musco.algebra.methods import METHODS
from onnx_musco.arrays import Array
from onnx_musco.graph.layer import Layer
from onnx_musco.planning.costs import Costs, factors
from onnx_musco.planning.menu import Menu
from onnx_musco.planning.reduction import Site

_SWEEPS = 2
_BISECTIONS = 13
# Of the whole model's cost, in relative squared error.
_LOG_PRICES = (-22.0, 8.0)


class Narrowing:
    def __init__(self, costs: Costs, menus: Sequence[Menu]) -> None:
        self._costs = costs
        self._widths = {m.members[0]: m for m in menus if m.members[0] in costs.widths}
        self._ranks = [menu for menu in menus if menu.members[0] not in costs.widths]
        self._shares = {key: costs.shares(costs.widths[key]) for key in self._widths}
        self._removed, self._outside = dict[str, Array](), dict[str, Array]()
        for key, menu in self._widths.items():
            width = costs.widths[key]
            self._removed[key] = np.array(
                [1 - c.ranks[0] / width.count if c else 0 for c in menu.choices]
            )
            self._outside[key] = np.array(
                [costs.width_saving(width, r) for r in self._removed[key]]
            )
        own = {menu.members[0]: menu for menu in self._ranks}
        unchanged = Menu((), [None], *np.zeros((3, 1)))
        self._touched = {
            n: own.get(n, unchanged) for shares in self._shares.values() for n in shares
        }
        self._parts = {
            name: np.array([costs.parts(costs.layers[name], choice) for choice in menu.choices])
            for name, menu in self._touched.items()
        }
        self._at_price = functools.cache(self._choose_at)
        self._untouched = [m for m in self._ranks if m.members[0] not in self._touched]

    def candidates(self, saving: float) -> list[Plan]:
        """Widths that are worth trying for that saving: just too few, just enough, and none."""
        if not self._widths or saving <= 0:
            return [{}]
        (low, high), plans = _LOG_PRICES, [dict[str, Choice](), self.narrowest()]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            plan, saved = self._at_price(np.exp(middle) / self._costs.total)
            plans[saved >= saving] = plan
            low, high = (low, middle) if saved >= saving else (middle, high)
        return [
            {},
            *(each for index, each in enumerate(plans) if each and each not in plans[:index]),
        ]

    def narrowest(self) -> dict[str, Choice]:
        return {
            key: min(filter(None, menu.choices), key=lambda choice: choice.ranks)
            for key, menu in self._widths.items()
        }

    def damage(self, widths: Plan) -> float:
        menus = self._widths
        return float(sum(menus[k].damages[menus[k].choices.index(c)] for k, c in widths.items()))

    def ranks_after(self, widths: Plan) -> list[Menu]:
        """The options that are left, with what each saves beyond those widths."""
        fractions, menus = self._costs.fractions(widths), []
        for menu in self._ranks:
            if (name := menu.members[0]) in fractions:
                layer = self._costs.layers[name]
                costs = self._parts[name] @ factors(*fractions[name])
                possible = _possible(layer, menu.choices, fractions[name])
                menu = replace(menu, savings=costs[0] - costs)
                menu = menu.only([0, *np.flatnonzero((menu.savings > 0) & possible).tolist()])
            menus.append(menu)
        return menus

    def _choose_at(self, price: float) -> tuple[dict[str, Choice], float]:
        """Each width in turn takes its best size, with the best ranks for its layers at each."""
        picks = dict.fromkeys(self._widths, 0)
        staying = {name: np.ones(2) for name in self._touched}

        def outcomes(name: str, inputs: Array, outputs: Array) -> tuple[Array, Array]:
            menu, costs = self._touched[name], self._parts[name] @ factors(inputs, outputs)
            return costs, (menu.damages + price * menu.drags)[:, None] + price * costs

        for key in [*self._widths] * _SWEEPS:
            more = self._removed[key] - self._removed[key][picks[key]]
            totals = self._widths[key].damages - price * self._outside[key]
            tried = {n: staying[n] - np.outer(more, s) for n, s in self._shares[key].items()}
            totals = totals + sum(outcomes(n, *each.T)[1].min(axis=0) for n, each in tried.items())
            picks[key] = int(totals.argmin())
            staying |= {name: each[picks[key]] for name, each in tried.items()}

        saved = sum(self._outside[key][pick] for key, pick in picks.items())
        for name, each in staying.items():
            costs, totals = outcomes(name, *each[:, None])
            saved += self._parts[name][0].sum() - costs[totals.argmin(), 0]
        for menu in self._untouched:
            saved += menu.savings[np.argmin(menu.damages + price * (menu.drags - menu.savings))]
        chosen = {key: self._widths[key].choices[pick] for key, pick in picks.items()}
        return {key: choice for key, choice in chosen.items() if choice}, float(saved)


def leanest_plan(costs: Costs, sites: Sequence[Site]) -> Plan:
    narrowing = Narrowing(costs, [Menu.of(site, 0 * site.savings) for site in sites])
    widths = narrowing.narrowest()
    return widths | {
        name: choice
        for menu in narrowing.ranks_after(widths)
        if (choice := menu.choices[int(menu.savings.argmax())])
        for name in menu.members
    }


def _possible(
    layer: Layer, choices: Sequence[Choice | None], staying: tuple[float, float]
) -> list[bool]:
    outputs, inputs, *kernel = layer.group_shape
    shape = (round(outputs * staying[1]), round(inputs * staying[0]), *kernel)
    limits = {name: method.max_ranks(shape) for name, method in METHODS.items()}
    return [c is None or all(map(operator.le, c.ranks, limits[c.method])) for c in choices]
