"""SOAP: Adam, in the eigenbases of each weight's gradient covariances.

A layer's input channels are strongly correlated. Plain Adam moves all their weights together, so
a step that is safe is too small to improve a good fit. A weight's step is an ONNX graph, which
keeps it and its moments on the device; only the rare change of bases runs in NumPy.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from onnxruntime import OrtValue

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session, to_device, to_host
from onnx_musco.train.ort_backend import Values

_MOMENTUM = 0.9
_SQUARE_DECAY = 0.99
_SQUARE_FLOOR = 1e-24
_LARGEST_BASIS = 1024
# Covariances and bases drift slowly, and renewing both at every step would cost more than the
# gradient does. Early steps do so more often.
_COVARIANCES_EVERY = 4
_NEW_BASES_EVERY = 128
_EARLY_BASES = (1, 8, 32, 64)


@dataclass(frozen=True)
class _View:
    """A weight as a stack of matrices: one, or one for each position of a large kernel."""

    count: int
    rows: int
    columns: int

    @staticmethod
    def of(shape: Shape) -> "_View":
        rows, rest = shape[0] if shape else 1, math.prod(shape[1:])
        columns = rest if rest <= _LARGEST_BASIS else shape[1]
        return _View(rest // columns, rows, columns)

    @property
    def sides(self) -> dict[str, int]:
        """Those that get a basis. Biases and depthwise kernels say too little about their rows."""
        sides = {"rows": self.rows} if self.count * self.columns > 9 else {}
        sides["columns"] = self.columns
        return {side: size for side, size in sides.items() if 1 < size <= _LARGEST_BASIS}

    def first_state(self) -> dict[str, Array]:
        shape = self.count, self.rows, self.columns
        state: dict[str, Array] = {kind: np.zeros(shape, "f") for kind in ("sum", "square")}
        for side, size in self.sides.items():
            state[f"{side}-covariance"] = np.zeros((size, size), "f")
            state[f"{side}-basis"] = np.eye(size, dtype="f")
        return state


def step_macs(weights: Mapping[str, Array]) -> int:
    """Those of turning each gradient into its bases, and the step back out of them."""
    return sum(2 * w.size * sum(_View.of(w.shape).sides.values()) for w in weights.values())


class Soap:
    """The moments are decayed sums; the step size carries the factors that make them means."""

    def __init__(
        self, sizes: Mapping[str, float], weights: Mapping[str, Array], device: Device
    ) -> None:
        """A step moves each tensor by about its size times the `rate`."""
        self._views = {name: _View.of(weights[name].shape) for name in sizes}
        self._memory = device.memory
        self._sizes = {name: self._scalar(size) for name, size in sizes.items()}
        self._updater = functools.cache(functools.partial(_updater, device))
        self.restart(weights)

    @property
    def weights(self) -> Values:
        return {name: state["weight"] for name, state in self._states.items()}

    def weight_arrays(self) -> dict[str, Array]:
        return {name: to_host(value) for name, value in self.weights.items()}

    def restart(self, weights: Mapping[str, Array]) -> None:
        """The rest of the state is several times as large, and waits for the first step."""
        self.count = 0
        self._states = {name: self._on_device({"weight": weights[name]}) for name in self._views}

    def snapshot(self) -> dict[str, Array]:
        return {"count": np.array(self.count)} | {
            f"{kind}/{name}": to_host(value)
            for name, state in self._states.items()
            for kind, value in state.items()
        }

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.count = int(snapshot["count"])
        for name, view in self._views.items():
            kinds = ["weight", *(view.first_state() if self.count else ())]
            self._states[name] = self._on_device({k: snapshot[f"{k}/{name}"] for k in kinds})

    def step(self, gradients: Values, rate: float, brake: float = 0.0) -> None:
        """The first step only gathers statistics: without bases it would do harm.

        Adam moves as far in every direction, so the stiffest ones would set the rate for all. With
        a `brake`, a direction whose gradients exceed `1 / (brake * size)` takes a natural gradient
        step instead, which is the shorter the stiffer it is.
        """
        self.count += 1
        rate *= (self.count > 1) * (1 - _MOMENTUM) / (1 - _MOMENTUM**self.count)
        root = ((1 - _SQUARE_DECAY**self.count) / (1 - _SQUARE_DECAY)) ** 0.5
        common = {"rate": self._scalar(rate * root), "brake": self._scalar(brake / root)}
        covariances = self.count < _EARLY_BASES[1] or self.count % _COVARIANCES_EVERY == 0
        for name, view in self._views.items():
            state = self._states[name]
            if self.count == 1:
                state |= self._on_device(view.first_state())
            session, outputs = self._updater(view.count > 1, tuple(view.sides), covariances)
            given = {"gradient": gradients[name], "size": self._sizes[name]}
            results = session.run_on_device(state | given | common)
            state |= {kind: results[output] for kind, output in outputs.items()}
            if self.count in _EARLY_BASES or self.count % _NEW_BASES_EVERY == 0:
                state |= self._on_device(_in_new_bases(state, view))

    def _scalar(self, value: float) -> OrtValue:
        return to_device(np.array(value, np.float32), self._memory)

    def _on_device(self, arrays: Mapping[str, Array]) -> dict[str, OrtValue]:
        return {kind: to_device(array, self._memory) for kind, array in arrays.items()}


def _in_new_bases(state: Values, view: _View) -> dict[str, Array]:
    """The covariances' eigenvectors, and the moments in them. Nothing if one is not finite."""
    total, square, bases = to_host(state["sum"]), to_host(state["square"]), {}
    for side in view.sides:
        covariance = to_host(state[f"{side}-covariance"])
        if not np.isfinite(covariance).all():
            return {}
        basis = scipy.linalg.eigh(covariance, driver="evd", check_finite=False)[1]
        turn = to_host(state[f"{side}-basis"]).T @ basis
        if side == "rows":
            total, square = turn.T @ total, np.square(turn.T) @ square
        else:
            total, square = total @ turn, square @ np.square(turn)
        bases[f"{side}-basis"] = basis
    # Carried over, a square is only an estimate. This keeps the next step within Adam's.
    square = np.maximum(square, np.square(total) * (1 - _MOMENTUM**2 / _SQUARE_DECAY))
    return bases | {"sum": total, "square": square}


def _updater(
    device: Device, stacked: bool, sides: Sequence[str], covariances: bool
) -> tuple[Session, dict[str, str]]:
    """One weight's step, and the output for each part of its state that changes.

    Sizes are left open, so that a few sessions serve any number of weights.
    """
    g = Builder(Network.empty(18))
    weight, gradient = (g.input(name, np.float32) for name in ("weight", "gradient"))
    total, square = (g.input(name, np.float32, [None] * 3) for name in ("sum", "square"))
    size = g.input("size", np.float32, [])
    rate, brake = (g.Mul(g.input(name, np.float32, []), size) for name in ("rate", "brake"))
    if stacked:
        gradient = g.Reshape(gradient, g.Gather(g.Shape(total), [1, 2, 0]))
        gradient = g.Transpose(gradient, perm=[2, 0, 1])
    gradient = turned = g.like(gradient, total)
    flipped = g.Transpose(gradient, perm=[0, 2, 1])
    updates, bases = {}, {}
    for side in sides:
        bases[side] = g.input(f"{side}-basis", np.float32, [None, None])
        if side == "rows":
            product = g.MatMul(gradient, flipped)
            turned = g.MatMul(g.Transpose(bases[side]), turned)
        else:
            product, turned = g.MatMul(flipped, gradient), g.MatMul(turned, bases[side])
        if covariances:
            covariance = g.input(f"{side}-covariance", np.float32, [None, None])
            product = g.sum(product, [0], 0) if stacked else g.Squeeze(product, [0])
            decayed = g.Mul(covariance, _SQUARE_DECAY**_COVARIANCES_EVERY)
            updates[covariance] = g.Add(decayed, product)

    updates[total] = g.Add(g.Mul(total, _MOMENTUM), turned)
    # The floor is the usual epsilon, and also keeps the moment from going subnormal.
    decayed = g.Max(g.Mul(square, _SQUARE_DECAY), _SQUARE_FLOOR)
    updates[square] = g.Add(decayed, g.Mul(turned, turned))
    step = g.Div(updates[total], g.Add(g.Sqrt(updates[square]), g.Mul(updates[square], brake)))
    for side, basis in bases.items():
        step = g.MatMul(basis, step) if side == "rows" else g.MatMul(step, g.Transpose(basis))
    if stacked:
        step = g.Transpose(step, perm=[1, 2, 0])
    updates[weight] = g.Sub(weight, g.Mul(g.like(step, weight), rate))
    return Session(g.finish(updates.values()), device), updates
