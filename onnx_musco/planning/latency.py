"""Costs in measured seconds."""

from collections.abc import Mapping, Sequence

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.events import track
from onnx_musco.factorize.chain import Choice, Plan
from onnx_musco.factorize.methods import DENSE
from onnx_musco.graph.costs import layer_macs
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.planning.costs import Costs
from onnx_musco.planning.timings import ChainTimer, stand_in
from onnx_musco.runtime.deployment import Deployment
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.profile import profile

_TIMED_A_METHOD = 8
_WHOLE_MODEL_SECONDS = 2.0
# A chain must win by more than timing noise.
_SLOWEST_SHARE = 0.97


class LatencyCosts(Costs):
    """A few chains of each method are timed, and the others interpolated by their MACs."""

    exact = False

    def __init__(
        self, network: Network, deployment: Deployment, choices: Mapping[Layer, Sequence[Choice]]
    ) -> None:
        super().__init__(network)
        self._deployment, self._tensors = deployment, probe(network, deployment.feed)
        self.total = float(np.median(deployment.times(seconds=_WHOLE_MODEL_SECONDS / 10)))
        self._curves: dict[tuple[str, str], tuple[Array, Array, float]] = {}
        timer = ChainTimer(network, deployment.device)
        for layer, listed in track(choices.items(), "Timing candidates"):
            for method in dict.fromkeys(choice.method for choice in listed):
                timed = self._spread(
                    layer, [choice for choice in listed if choice.method == method]
                )
                present, *seconds = timer.seconds(layer, self._tensors[layer.source].shape, timed)
                macs = np.array([layer_macs(layer, choice, self._tensors) for choice in timed])
                self._curves[layer.name, method] = macs, np.array(seconds), present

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
        chains = {
            self.layers[name]: stand_in(self.layers[name], choice)
            for name, choice in plan.items()
            if choice != DENSE
        }
        return self._deployment.speedup(with_chains(self.network, chains), _WHOLE_MODEL_SECONDS)

    def explain_ceiling(self, leanest: Plan) -> str:
        layers = [self.layers[name] for name in leanest]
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
