"""Adam as an ONNX graph, so that weights and moments stay on the device."""

from collections.abc import Mapping

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session, to_device
from onnx_musco.train.builder import Builder
from onnx_musco.train.ort_backend import Values

_MOMENTUM = 0.9
_SQUARE_DECAY = 0.99
_KINDS = ("weight", "sum", "square")


class Adam:
    """The moments are decayed sums; the step size carries the factors that make them means."""

    def __init__(
        self, sizes: Mapping[str, float], weights: Mapping[str, Array], device: Device
    ) -> None:
        """A step moves each tensor by about its size times the `rate`."""
        self._names, self._memory = list(sizes), device.memory
        g, adder = Builder(Network.empty(18), {}), Builder(Network.empty(18), {})
        rate = g.input("rate", np.float32, [])
        self._updates: dict[str, str] = {}
        self._sums: dict[str, str] = {}
        for name, size in sizes.items():
            weight, total, square, gradient = (
                g.input(f"{kind}/{name}", np.float32, weights[name].shape)
                for kind in (*_KINDS, "gradient")
            )
            new_total = g.Add(g.Mul(total, _MOMENTUM), gradient)
            # The floor is the usual epsilon, and also keeps the moment from going subnormal.
            new_square = g.Add(
                g.Max(g.Mul(square, _SQUARE_DECAY), 1e-24), g.Mul(gradient, gradient)
            )
            step = g.Mul(g.Div(new_total, g.Sqrt(new_square)), g.Mul(rate, size))
            self._updates |= {weight: g.Sub(weight, step), total: new_total, square: new_square}
            self._sums[name] = adder.Add(
                *(adder.input(f"{side}/{name}", np.float32) for side in "ab")
            )
        self._step = Session(g.finish(self._updates.values()), device)
        self._adder = Session(adder.finish(self._sums.values()), device)
        self.restart(weights)

    @property
    def weights(self) -> Values:
        return {name: self._state[f"weight/{name}"] for name in self._names}

    def weight_arrays(self) -> dict[str, Array]:
        return {name: np.array(value.numpy()) for name, value in self.weights.items()}

    def restart(self, weights: Mapping[str, Array]) -> None:
        state = {
            f"{kind}/{name}": np.zeros_like(w) for kind in _KINDS for name, w in weights.items()
        }
        self.restore(
            state | {f"weight/{name}": w for name, w in weights.items()} | {"count": np.array(0)}
        )

    def snapshot(self) -> dict[str, Array]:
        return {name: value.numpy() for name, value in self._state.items()} | {
            "count": np.array(self.count)
        }

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.count = int(snapshot["count"])
        self._state = {name: to_device(snapshot[name], self._memory) for name in self._updates}

    def summed(self, first: Values, second: Values) -> Values:
        feed = {
            f"{side}/{name}": v
            for side, part in zip("ab", (first, second))
            for name, v in part.items()
        }
        results = self._adder.run_on_device(feed)
        return {name: results[output] for name, output in self._sums.items()}

    def step(self, gradients: Values, rate: float) -> None:
        self.count += 1
        rate *= (1 - _MOMENTUM) / (1 - _MOMENTUM**self.count)
        rate *= ((1 - _SQUARE_DECAY**self.count) / (1 - _SQUARE_DECAY)) ** 0.5
        feed = {f"gradient/{name}": value for name, value in gradients.items()}
        feed["rate"] = to_device(np.array(rate, np.float32), self._memory)
        results = self._step.run_on_device(self._state | feed)
        self._state = {name: results[output] for name, output in self._updates.items()}
