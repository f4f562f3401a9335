"""What layers and whole plans cost, by the measure that the user chose."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from onnx_musco.factorize.chain import Choice, Plan
from onnx_musco.factorize.methods import METHODS
from onnx_musco.graph.costs import (
    Tensors,
    count_macs,
    count_parameters,
    layer_macs,
    layer_parameters,
)
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.planning.reduction import Site

_MACS_A_DEPTHWISE_VALUE = 30
_CACHED_VALUES = 2**18


class Costs(ABC):
    """`total` is the original's cost. A plan is always one for the original."""

    exact = True
    total: float

    def __init__(self, network: Network) -> None:
        self.network = network
        self.layers = {layer.name: layer for layer in find_layers(network)}

    @abstractmethod
    def saving(self, tied: Sequence[Layer], choice: Choice) -> float:
        """`tied` are layers that share a weight, and would share the chain."""

    def drag(self, tied: Sequence[Layer], choice: Choice) -> float:
        """A cost that the measure misses, in its units. It steers the plan but is not counted."""
        return 0.0

    def cut(self, plan: Plan) -> float:
        units = tied_units([self.layers[name] for name in plan])
        return self.total / max(
            self.total - sum(self.saving(u, plan[u[0].name]) for u in units), 1e-9
        )

    def explain_ceiling(self, leanest: Plan) -> str:
        return "a smaller --align or fewer excluded layers would give more"


def tied_units(layers: Sequence[Layer]) -> list[list[Layer]]:
    units: dict[object, list[Layer]] = {}
    for layer in layers:
        units.setdefault(layer.tie, []).append(layer)
    return list(units.values())


def rank_sites(costs: Costs, choices: Mapping[Layer, Sequence[Choice]]) -> list[Site]:
    sites = []
    for unit in tied_units(list(choices)):
        listed = choices[unit[0]]
        savings, drags = (
            np.array([f(unit, c) for c in listed]) for f in (costs.saving, costs.drag)
        )
        if (savings > 0).any():
            sites.append(Site([layer.name for layer in unit], listed, savings, drags))
    return sites


class MacCosts(Costs):
    def __init__(self, network: Network, tensors: Tensors) -> None:
        super().__init__(network)
        self._tensors, self.total = tensors, count_macs(network, tensors)

    def saving(self, tied: Sequence[Layer], choice: Choice) -> float:
        return sum(
            layer_macs(layer, layer.choice, self._tensors)
            - layer_macs(layer, choice, self._tensors)
            for layer in tied
        )

    def drag(self, tied: Sequence[Layer], choice: Choice) -> float:
        """A depthwise stage has few MACs, but waits for memory, the more so outside the cache."""
        layout = METHODS[choice.method].layout(tied[0].group_shape, choice.ranks)
        total = 0.0
        for layer, stage in itertools.product(tied, (stage for stage in layout if stage.depthwise)):
            values = self._tensors[layer.result].size // layer.group_shape[0] * stage.shape[0]
            total += values * _MACS_A_DEPTHWISE_VALUE * (1 + min(values / _CACHED_VALUES, 1))
        return total


class ParameterCosts(Costs):
    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.total = count_parameters(network)

    def saving(self, tied: Sequence[Layer], choice: Choice) -> float:
        layer, own = tied[0], {index for each in tied for index in each.nodes}
        freed = all(own.issuperset(self.network.readers[name]) for name in layer.tensors)
        added = layer_parameters(layer, choice) + sum(map(self.new_bias, tied))
        return freed * layer_parameters(layer, layer.choice) - added

    def new_bias(self, layer: Layer) -> int:
        """The fit gives a bias to a layer that has none of its own, where that takes no node."""
        name = layer.bias_name
        own = (
            self.network.weights[name].size if name and len(self.network.readers[name]) == 1 else 0
        )
        return layer.shape[0] - own if layer.takes_bias else 0
