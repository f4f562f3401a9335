"""Costs in measured seconds."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from onnx_musco.algebra.chain import Choice, Plan
from onnx_musco.algebra.methods import DENSE
from onnx_musco.arrays import Array
from onnx_musco.events import track
from onnx_musco.graph.costs import Tensors, layer_macs, node_macs, stage_macs
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.planning.costs import Costs
from onnx_musco.planning.timings import FLOAT, ChainTimer, Precision, with_stand_ins
from onnx_musco.runtime.deployment import Deployment
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.profile import profile
from onnx_musco.runtime.timing import speedup
from onnx_musco.techniques.prune.site import Width

_TIMED_A_METHOD = 8
_WHOLE_MODEL_SECONDS = 2.0
# A chain must win by more than timing noise.
_SLOWEST_SHARE = 0.97


class LatencyCosts(Costs):
    """A few chains of each method are timed, and the others interpolated by their MACs."""

    exact = False

    def __init__(
        self,
        network: Network,
        deployment: Deployment,
        choices: Mapping[Layer, Sequence[Choice]],
        widths: Sequence[Width] = (),
        finish: Callable[[Network], Network] = lambda network: network,
        precision: Precision = FLOAT,
        tensors: Tensors | None = None,
    ) -> None:
        """`finish` makes a network as fast as it will be written. `tensors` are those after it."""
        super().__init__(network, widths)
        self._deployment, self._finish = deployment, finish
        self._tensors = tensors or probe(network, deployment.feed)
        given, own = deployment.times(finish(network), seconds=_WHOLE_MODEL_SECONDS / 2)
        self.total, self.head_start = float(np.median(own)), speedup(given, own).value
        self._alone_share = 1.0
        self._curves: dict[tuple[str, str], tuple[Array, Array, float]] = {}
        timer = ChainTimer(network, deployment.device, precision)
        for layer, listed in track(choices.items(), "Timing candidates"):
            for method in dict.fromkeys(choice.method for choice in listed):
                timed = self._spread(
                    layer, [choice for choice in listed if choice.method == method]
                )
                present, *seconds = timer.seconds(layer, self._tensors[layer.source].shape, timed)
                macs = np.array([layer_macs(layer, choice, self._tensors) for choice in timed])
                self._curves[layer.name, method] = macs, np.array(seconds), present
        self._present = {name: curve[2] for (name, _), curve in self._curves.items()}
        for name in (name for width in widths for name in self.shares(width)):
            if name not in self._present:
                source = self._tensors[self.layers[name].source].shape
                self._present[name] = timer.seconds(self.layers[name], source, [DENSE])[0]

    def present(self, layer: Layer) -> float:
        return self._present[layer.name]

    def stage_sizes(self, layer: Layer, choice: Choice | None) -> list[int]:
        return stage_macs(layer, choice, self._tensors)

    def width_saving(self, width: Width, removed: float) -> float:
        """At the pace of its readers. Timing the whole plan corrects that."""
        nodes = (self.network.nodes[self.network.producers[name]] for name in width.products)
        layers = [self.layers[name] for name in width.readers]
        macs = sum(layer_macs(layer, layer.choice, self._tensors) for layer in layers)
        pace = sum(map(self.present, layers)) / max(macs, 1)
        return removed * pace * sum(node_macs(node, self._tensors) for node in nodes)

    def saving(self, tied: Sequence[Layer], choice: Choice) -> float:
        total = 0.0
        for layer in tied:
            if choice == layer.choice or (layer.name, choice.method) not in self._curves:
                continue
            macs, seconds, present = self._curves[layer.name, choice.method]
            own = float(np.interp(layer_macs(layer, choice, self._tensors), macs, seconds))
            total += present - own if own < _SLOWEST_SHARE * present else -own
        return total

    def cut(self, plan: Plan) -> float:
        """Measured on the whole model."""
        planned = with_stand_ins(self.network, self.widths, plan)
        return self._deployment.speedup(self._finish(planned), _WHOLE_MODEL_SECONDS)

    def learn(self, plan: Plan, cut: float) -> None:
        """Alone, a layer has its weights in the cache, so it saves less than in the whole model."""
        if (measured := super().saving_for(cut)) > 0 and (expected := self.saved(plan)) > 0:
            self._alone_share = min(expected / measured, 1)

    def saving_for(self, cut: float) -> float:
        return self._alone_share * super().saving_for(cut)

    def explain_ceiling(self, leanest: Plan) -> str:
        layers = [self.layers[name] for name in leanest if name in self.layers]
        times = profile(self.network, layers, self._deployment.device, self._deployment.feed)
        if not times.total:
            return "the provider does not tell where the other time goes"
        holders = sorted(times.operators.items(), key=lambda item: -item[1])[:4]
        shares = ", ".join(f"{op} {seconds / (times.total or 1):.0%}" for op, seconds in holders)
        return f"time that no chain shortens: {shares or 'the cost of a call'}"

    def _spread(self, layer: Layer, choices: Sequence[Choice]) -> list[Choice]:
        """Evenly spaced in MACs. Where there are two ranks, those in proportion are typical."""

        def skew(choice: Choice) -> float:
            return abs(
                np.log(choice.ranks[0] / choice.ranks[-1] * layer.group_shape[0] / layer.shape[1])
            )

        typical = [choice for choice in choices if len(choice.ranks) == 1 or skew(choice) < 0.8]
        by_macs = {
            layer_macs(layer, choice, self._tensors): choice for choice in typical or choices
        }
        macs = np.array(sorted(by_macs))
        nearest = np.abs(macs - np.linspace(macs[0], macs[-1], _TIMED_A_METHOD)[:, None]).argmin(
            axis=1
        )
        return [by_macs[int(value)] for value in macs[np.unique(nearest)]]
