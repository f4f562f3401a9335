"""Share one budget among layers: a multiple-choice knapsack."""

from collections.abc import Sequence

import numpy as np

from onnx_musco.arrays import Array

_BISECTIONS = 60


def allocate(costs: Sequence[Array], damages: Sequence[Array], budget: float) -> list[int]:
    """Pick one option a layer, for the least damage at a total cost within `budget`.

    If nothing fits, each layer gets its cheapest option.
    """
    cost, damage = _padded(costs), _padded(damages)
    layers = np.arange(len(cost))
    cost_unit = cost.max() or 1.0
    damage = damage / (damage.max() or 1.0)

    def picks_at(log_price: float) -> Array:
        return np.argmin(damage + np.exp(log_price) * cost / cost_unit, axis=1)

    low, high = -60.0, 30.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if cost[layers, picks_at(middle)].sum() > budget:
            low = middle
        else:
            high = middle
    # One price reaches only the convex hull. Come at the budget from both of its sides.
    tried = [
        _spend(cost, damage, _trim(cost, damage, picks_at(p), budget), budget) for p in (high, low)
    ]
    best = min(tried, key=lambda p: (max(cost[layers, p].sum(), budget), damage[layers, p].sum()))
    return [int(pick) for pick in best]


def _padded(rows: Sequence[Array]) -> Array:
    """Repeat each row's last option; ties go to the first, so a repeat is never picked."""
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), mode="edge") for row in rows], float)


def _changes(table: Array, picks: Array) -> Array:
    return table - table[np.arange(len(table)), picks, None]


def _trim(cost: Array, damage: Array, picks: Array, budget: float) -> Array:
    """Get under the budget by the mildest single change that does it."""
    excess = cost[np.arange(len(cost)), picks].sum() - budget
    harm = np.where(_changes(cost, picks) <= -excess, _changes(damage, picks), np.inf)
    if excess > 0 and np.isfinite(harm.min()):
        layer, option = np.unravel_index(np.argmin(harm), harm.shape)
        picks[layer] = option
    return picks


def _spend(cost: Array, damage: Array, picks: Array, budget: float) -> Array:
    """Spend what is left of the budget where it undoes the most damage."""
    while True:
        slack = budget - cost[np.arange(len(cost)), picks].sum()
        extra, gain = _changes(cost, picks), -_changes(damage, picks)
        allowed = (extra > 0) & (extra <= slack) & (gain >= 0)
        if not allowed.any():
            return picks
        worth = np.where(allowed, gain / np.where(allowed, extra, 1), -1)
        layer, option = np.unravel_index(np.argmax(worth), worth.shape)
        picks[layer] = option
