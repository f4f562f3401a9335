"""Ranks: a layer becomes a chain of thinner ones."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from onnx_musco.algebra.chain import Choice, Plan
from onnx_musco.algebra.methods import DENSE
from onnx_musco.arrays import Array
from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.calibrate.gatherer import Kept
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.planning.costs import Costs, ParameterCosts, rank_sites
from onnx_musco.planning.damage import damages
from onnx_musco.planning.reduction import Site
from onnx_musco.runtime.workers import workers


class Ranks:
    def __init__(
        self, choices: Mapping[Layer, Sequence[Choice]], costs: Costs, factorizer: Factorizer
    ) -> None:
        self._choices, self._costs, self._factorizer = choices, costs, factorizer

    def sites(self) -> Sequence[Site]:
        return rank_sites(self._costs, self._choices)

    def damages(self, sites: Sequence[Site]) -> Iterator[Array]:
        def problem(site: Site) -> Callable[[], Array]:
            layer = self._costs.layers[site.members[0]]
            return partial(damages, layer, site.choices, self._factorizer.stats_of(layer))

        for site, each in zip(sites, workers().solve(map(problem, sites))):
            yield len(site.members) * each

    def apply(
        self, network: Network, plan: Plan, checkpoint: Checkpoint, kept: Kept | None = None
    ) -> tuple[Network, Mapping[str, float]]:
        return self._factorizer.apply(network, plan, checkpoint, kept or {})

    def parts(
        self, network: Network, plan: Plan, count: int, narrowed: Collection[str] = ()
    ) -> list[Plan]:
        """With the layers that are refitted along the way. `narrowed` layers have lost inputs."""
        layers = find_layers(network)
        changed = [
            layer.name
            for layer in layers
            if plan.get(layer.name, DENSE) not in (DENSE, layer.choice) or layer.name in narrowed
        ]
        if not changed:
            return []
        groups = np.array_split(np.arange(len(changed)), min(count, len(changed)))
        starts = {changed[group[0]] for group in groups}
        refitted = self._refitted(network, [layer for layer in layers if layer.name in changed])
        parts: list[dict[str, Choice]] = []
        for layer in layers:
            if layer.name in starts:
                parts.append({})
            if layer.name in changed:
                parts[-1][layer.name] = plan.get(layer.name) or layer.choice or DENSE
            elif layer.name in refitted and parts:
                parts[-1][layer.name] = layer.choice or DENSE
        return list(parts)

    def _refitted(self, network: Network, changed: Sequence[Layer]) -> set[str]:
        """Layers after a changed one can undo part of its error, even if their own size stays."""
        if not self._factorizer.refits:
            return set()
        disturbed = network.downstream(layer.result for layer in changed)

        # A refit may add a bias, which a parameter budget has not allowed for.
        allowed = {
            layer.name
            for layer in self._choices
            if not (isinstance(self._costs, ParameterCosts) and self._costs.new_bias(layer))
        }
        return {
            layer.name
            for layer in find_layers(network)
            if layer.name in allowed
            and not disturbed.isdisjoint([layer.source, *network.added_to(layer.result)])
            and all(len(network.readers[name]) == 1 for name in layer.tensors)
        }
