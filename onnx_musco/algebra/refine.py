"""Refine all stages at once under the full patch covariance, by preconditioned L-BFGS."""

import functools
from collections import deque
from collections.abc import Callable

import numpy as np

from onnx_musco.algebra import als
from onnx_musco.algebra.chain import (
    Stages,
    balance,
    grams,
    is_depthwise,
    pack,
    partial_products,
    unpack,
)
from onnx_musco.algebra.covariance import Covariance
from onnx_musco.algebra.linalg import TINY, damped_inverse, dot
from onnx_musco.algebra.products import product
from onnx_musco.arrays import Array

_MEMORY = 8
_REFRESH = 25
_STRETCH = 6
_SETTLED = 5e-4
_DAMPING = 0.03


def refine(
    stages: Stages,
    target: Array,
    covariance: Covariance,
    steps: int,
    least_gain: float,
    noise: float,
) -> list[Array]:
    """Lower `trace(E @ C @ E.T)`, where `E` is the stages' product less `target`.

    All are whitened already, and `target` is (out, taps * in) in packed order. It stops once
    a few steps lower the loss by less than the share `least_gain`. `noise` is as in `Request`.
    """
    scale = float(np.sqrt(dot(target, target))) + TINY
    packed = [pack(stage) for stage in balance(stages)]
    packed[-1] = packed[-1] / scale
    objective = _Objective(packed, target / scale, covariance)
    point = objective.flatten(packed)
    loss, gradient = objective(point)
    if len(packed) > 2 and is_depthwise(packed[1], len(packed[0])):
        objective.ridge = max(als.RIDGE * loss, noise)
        loss, gradient = objective(point)
    if loss > 1e-9:
        point = _minimize(objective, point, loss, gradient, steps, max(least_gain, _SETTLED))
    packed = objective.split(point)
    packed[-1] = packed[-1] * scale
    return [unpack(new, old.shape) for new, old in zip(packed, stages)]


class _Objective:
    def __init__(self, packed: Stages, target: Array, covariance: Covariance) -> None:
        self._shapes = [stage.shape for stage in packed]
        self._ends = np.cumsum([stage.size for stage in packed])[:-1]
        self._target, self._covariance = target, covariance
        self.ridge = 0.0

    def flatten(self, packed: Stages) -> Array:
        return np.concatenate([stage.ravel() for stage in packed], dtype=np.float32)

    def split(self, point: Array) -> list[Array]:
        parts = np.split(point, self._ends)
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes)]

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The loss, and half its gradient."""
        packed = self.split(point)
        products = partial_products(packed)
        error = products[-1] - self._target
        pull = self._covariance.times(error)
        loss, gradients = dot(error, pull), _stage_gradients(packed, products, pull)
        if self.ridge:
            loss += self._penalize_terms(packed, gradients)
        return loss, self.flatten(gradients)

    def _penalize_terms(self, packed: Stages, gradients: list[Array]) -> float:
        norms = [np.square(stage).sum(axis=(1, 2)) for stage in packed[:-1]]
        norms.append(np.square(packed[-1]).sum(axis=(0, 1)))
        for index, stage in enumerate(packed):
            others = self.ridge * functools.reduce(np.multiply, norms[:index] + norms[index + 1 :])
            gradients[index] += stage * (others if stage is packed[-1] else others[:, None, None])
        return self.ridge * float(np.prod(norms, axis=0).sum())

    def preconditioner(self, point: Array) -> Callable[[Array], Array]:
        """The inverse of each stage's own Hessian, if the covariance were the identity."""
        packed = self.split(point)
        below = grams(packed[:-1])
        flipped = [
            stage if index and is_depthwise(stage, len(packed[index - 1])) else stage.T
            for index, stage in enumerate(packed)
        ]
        above = grams(flipped[:0:-1])[::-1]
        sides: list[tuple[Array | None, Array | None]] = []
        for stage, left, right in zip(packed, [*above, None], [None, *below]):
            if left is not None and right is not None and is_depthwise(stage, len(right)):
                left, right = left * right, None
            sides.append((_inverse(left), _inverse(right)))

        def apply(gradient: Array) -> Array:
            steps = []
            for step, (left, right) in zip(self.split(gradient), sides):
                if right is not None:
                    step = product(step.reshape(-1, len(right)), right)
                steps.append(step if left is None else product(left, step.reshape(len(left), -1)))
            return self.flatten(steps)

        return apply


def _stage_gradients(packed: Stages, products: Stages, gradient: Array) -> list[Array]:
    """Carry a gradient on the last of the `partial_products` back to the packed stages."""
    gradients = []
    for stage, below in zip(packed[:0:-1], products[-2::-1]):
        if is_depthwise(stage, len(below)):
            gradient = gradient.reshape(*stage.shape[:2], -1)
            gradients.append(gradient @ below[:, :, None])
            gradient = (stage.transpose(0, 2, 1) @ gradient)[:, 0]
        else:
            gradient = gradient.reshape(-1, below.shape[1])
            gradients.append(product(gradient, below.T).reshape(stage.shape))
            gradient = product(stage.reshape(-1, len(below)).T, gradient)
    return [gradient.reshape(packed[0].shape), *gradients[::-1]]


def _inverse(gram: Array | None) -> Array | None:
    return None if gram is None else damped_inverse(gram, _DAMPING)


def _minimize(
    objective: _Objective, point: Array, loss: float, gradient: Array, steps: int, least_gain: float
) -> Array:
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    scale, checked_loss = 0.3, np.inf
    for step in range(steps):
        if step % _STRETCH == 0:
            if loss > (1 - least_gain) * checked_loss:
                break
            checked_loss = loss
        if step % _REFRESH == 0:
            precondition = objective.preconditioner(point)
        direction, weights = gradient.copy(), []
        for move, change, curvature in reversed(history):
            weights.append(dot(move, direction) / curvature)
            direction -= weights[-1] * change
        direction = scale * precondition(direction)
        for (move, change, curvature), weight in zip(history, reversed(weights)):
            direction += (weight - dot(change, direction) / curvature) * move
        for length in (1.0, 0.3, 0.05, 0.005):
            move = -length * direction
            new_loss, new_gradient = objective(point + move)
            if new_loss < loss:
                break
        else:
            break
        change = new_gradient - gradient
        point, loss, gradient = point + move, new_loss, new_gradient
        if (curvature := dot(move, change)) > 0:
            history.append((move, change, curvature))
            if step % 4 == 0:
                scale = curvature / (dot(change, precondition(change)) + TINY)
    return point
