"""The paper's rank selection, by EVBMF or a fixed rate: each layer by itself, a step at a time."""

from collections.abc import Sequence

import numpy as np

from onnx_musco.algebra.chain import Choice, Ranks
from onnx_musco.algebra.rank_rules import aligned, fixed_rate_ranks, weakened_ranks
from onnx_musco.costs.candidates import method_for, rank_limits, tied_layers
from onnx_musco.costs.counted import Costs
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.inputs.options import Options
from onnx_musco.techniques.factorize.step import Factorize

DEFAULT_RATE = 1.4
DEFAULT_WEAKENING = 0.7


class RankRule:
    """Chooses each step's ranks from the last step's.

    They are carried over before rounding, so alignment cannot stall them, and a layer whose chain
    would not pay yet still gets its turn later.
    """

    def __init__(self, options: Options, layers: Sequence[Layer], costs: Costs) -> None:
        self._options, self._costs = options, costs
        self._units, self.settled = tied_layers(layers), False
        self._ranks = {unit[0].name: unit[0].ranks for unit in self._units}

    def next_step(self, network: Network) -> Factorize | None:
        """The chains that change in the next step, or None if the ranks have settled."""
        layers = {layer.name: layer for layer in find_layers(network)}
        before, plan = dict(self._ranks), dict[str, Choice]()
        for unit in self._units:
            layer = layers[unit[0].name]
            method = method_for(layer, self._options.chain_method())
            self._ranks[layer.name] = ranks = self._step(layer, method)
            limits = rank_limits(layer, method)
            choice = Choice(method, aligned(ranks, self._options.align, limits))
            saved = self._costs.saving(unit, layer.choice) if layer.choice else 0
            if self._costs.saving(unit, choice) > saved:
                plan |= {each.name: choice for each in unit}
        self.settled = not plan and self._ranks == before
        return None if self.settled else Factorize.of(plan)

    def _step(self, layer: Layer, method: str) -> Ranks:
        carried = self._ranks[layer.name]
        if self._options.rank_rule() == "fixed":
            return fixed_rate_ranks(
                layer.group_shape, method, carried, self._options.rate or DEFAULT_RATE
            )
        present, weaken = layer.ranks, self._options.weaken or DEFAULT_WEAKENING
        weights = np.split(layer.weight(), layer.form.groups)
        by_group = [weakened_ranks(weight, method, present, carried, weaken) for weight in weights]
        return tuple(map(max, zip(*by_group)))
