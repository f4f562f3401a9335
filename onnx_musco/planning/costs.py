"""What layers and whole plans cost, by the measure that the user chose."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from onnx_musco.calibrate.factorizer import Plan
from onnx_musco.factorize.chain import Choice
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

    def cut(self, plan: Plan) -> float:
        units = tied_units([self.layers[name] for name in plan])
        return self.total / max(
            self.total - sum(self.saving(u, plan[u[0].name]) for u in units), 1e-9
        )


def tied_units(layers: Sequence[Layer]) -> list[list[Layer]]:
    units: dict[object, list[Layer]] = {}
    for layer in layers:
        units.setdefault(layer.tie, []).append(layer)
    return list(units.values())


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


class ParameterCosts(Costs):
    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.total = count_parameters(network)

    def saving(self, tied: Sequence[Layer], choice: Choice) -> float:
        layer, own = tied[0], {index for each in tied for index in each.nodes}
        freed = all(own.issuperset(self.network.readers[name]) for name in layer.tensors)
        # The fit gives a bias to a layer that has none of its own, where that takes no node.
        biases = sum(
            each.shape[0]
            for each in tied
            if each.takes_bias and not (each.bias_name and self._is_private(each.bias_name, each))
        )
        return (
            freed * layer_parameters(layer, layer.choice) - layer_parameters(layer, choice) - biases
        )

    def _is_private(self, bias: str, layer: Layer) -> bool:
        return (
            len(self.network.readers[bias]) == 1
            and self.network.weights[bias].size == layer.shape[0]
        )
