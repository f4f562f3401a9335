"""What layers and whole plans cost, by the measure that the user chose."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from onnx_musco.algebra.chain import Choice, Plan
from onnx_musco.algebra.methods import METHODS
from onnx_musco.arrays import Array
from onnx_musco.graph.costs import (
    Tensors,
    count_macs,
    count_parameters,
    layer_macs,
    layer_parameters,
    node_macs,
    stage_macs,
    stage_parameters,
)
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.planning.candidates import width_sizes
from onnx_musco.planning.reduction import Site
from onnx_musco.techniques.prune.site import Width

_MACS_A_DEPTHWISE_VALUE = 30
_CACHED_VALUES = 2**18


Fractions = Mapping[str, tuple[float, float]]
"""By layer name, the shares of its inputs and of its outputs that stay."""


def width_key(name: str) -> str:
    """A width's name in a plan. Its choice has the number of units that stay as its one rank."""
    return f"width of {name}"


def width_choice(units: int) -> Choice:
    return Choice("width", (units,))


class Costs(ABC):
    """`total` is the original's cost. A plan is always one for the original.

    `head_start` is the cut that exact rewrites have given already.
    """

    exact = True
    total: float
    head_start = 1.0

    def __init__(self, network: Network, widths: Sequence[Width] = ()) -> None:
        self.network, self.widths = network, {width_key(width.name): width for width in widths}
        self.layers = {layer.name: layer for layer in find_layers(network)}

    @abstractmethod
    def present(self, layer: Layer) -> float: ...

    @abstractmethod
    def stage_sizes(self, layer: Layer, choice: Choice | None) -> list[int]:
        """What its cost is in proportion to, stage by stage."""

    @abstractmethod
    def width_saving(self, width: Width, removed: float) -> float:
        """What removing that share of the units saves outside the layers."""

    @abstractmethod
    def saving(self, tied: Sequence[Layer], choice: Choice) -> float:
        """`tied` are layers that share a weight, and would share the chain."""

    def drag(self, tied: Sequence[Layer], choice: Choice) -> float:
        """A cost that the measure misses, in its units. It steers the plan but is not counted."""
        return 0.0

    def shares(self, width: Width) -> Fractions:
        """Those of each layer's inputs and outputs that the width owns."""
        return {
            name: (
                np.size(width.readers.get(name, ())) / self.layers[name].shape[1],
                np.size(width.writers.get(name, ())) / self.layers[name].shape[0],
            )
            for name in (*width.writers, *width.readers)
        }

    def fractions(self, plan: Plan) -> Fractions:
        found: dict[str, tuple[float, float]] = {}
        for width, removed in self._removed(plan):
            for name, (inputs, outputs) in self.shares(width).items():
                before = found.get(name, (1.0, 1.0))
                found[name] = before[0] - removed * inputs, before[1] - removed * outputs
        return found

    def parts(self, layer: Layer, choice: Choice | None) -> list[float]:
        """A cost as four parts, to be multiplied by `factors`."""
        sizes = self.stage_sizes(layer, choice or layer.choice)
        cost = self.present(layer) - (self.saving([layer], choice) if choice else 0)
        scale = 1.0 if self.exact else cost / max(sum(sizes), 1)
        if len(sizes) == 1:
            return [0, 0, cost, 0] if layer.form.groups > 1 else [0, 0, 0, cost]
        first, last = scale * sizes[0], scale * sizes[-1]
        return [first, cost - first - last, last, 0]

    def saved(self, plan: Plan) -> float:
        fractions = self.fractions(plan)
        whole = tied_units(
            [self.layers[n] for n in plan if n in self.layers and n not in fractions]
        )
        total = sum(self.saving(unit, plan[unit[0].name]) for unit in whole)
        total += sum(self.width_saving(*each) for each in self._removed(plan))
        for name, staying in fractions.items():
            layer = self.layers[name]
            total += self.present(layer) - float(
                self.parts(layer, plan.get(name)) @ factors(*staying)
            )
        return total

    def cut(self, plan: Plan) -> float:
        return self.head_start * self.total / max(self.total - self.saved(plan), 1e-9)

    def saving_for(self, cut: float) -> float:
        return self.total * (1 - self.head_start / cut)

    def learn(self, plan: Plan, cut: float) -> None:  # noqa: B027 - exact costs need not
        """Take note that the plan was measured to give that cut."""

    def _removed(self, plan: Plan) -> list[tuple[Width, float]]:
        return [
            (w, 1 - plan[key].ranks[0] / w.count) for key, w in self.widths.items() if key in plan
        ]

    def explain_ceiling(self, leanest: Plan) -> str:
        return "a smaller --align or fewer excluded layers would give more"


def factors(inputs: Array | float, outputs: Array | float) -> Array:
    """For a first stage, the middle ones, a last one, and a dense layer."""
    return np.array([inputs, 0 * inputs + 1, outputs, inputs * outputs])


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


def width_sites(costs: Costs, align: int) -> list[Site]:
    sites = []
    for key, width in costs.widths.items():
        choices = [width_choice(units) for units in width_sizes(width, align)]
        savings = np.array([costs.saved({key: choice}) for choice in choices])
        if (savings > 0).any():
            sites.append(Site([key], choices, savings, 0 * savings))
    return sites


class MacCosts(Costs):
    def __init__(
        self, network: Network, tensors: Tensors, widths: Sequence[Width] = (), given: int = 0
    ) -> None:
        """`given` are the MACs before exact rewrites, if there were any."""
        super().__init__(network, widths)
        self._tensors, self.total = tensors, count_macs(network, tensors)
        self.head_start = max(given / max(self.total, 1), 1.0)

    def present(self, layer: Layer) -> float:
        return layer_macs(layer, layer.choice, self._tensors)

    def stage_sizes(self, layer: Layer, choice: Choice | None) -> list[int]:
        return stage_macs(layer, choice, self._tensors)

    def width_saving(self, width: Width, removed: float) -> float:
        nodes = (self.network.nodes[self.network.producers[name]] for name in width.products)
        return removed * sum(node_macs(node, self._tensors) for node in nodes)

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
    def __init__(self, network: Network, widths: Sequence[Width] = ()) -> None:
        super().__init__(network, widths)
        self.total = count_parameters(network)

    def present(self, layer: Layer) -> float:
        return layer_parameters(layer, layer.choice)

    def stage_sizes(self, layer: Layer, choice: Choice | None) -> list[int]:
        return stage_parameters(layer, choice)

    def width_saving(self, width: Width, removed: float) -> float:
        return -sum(self.new_bias(self.layers[name]) for name in width.readers) if removed else 0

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
