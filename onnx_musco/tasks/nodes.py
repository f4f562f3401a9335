"""The pieces that views are built from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session
from onnx_musco.tasks.evidence import HUGE

_NEGLIGIBLE_PROBABILITY = 1e-3


@dataclass(frozen=True)
class Term:
    """A sample's harm is the sum of `(weights * error in values) ** 2` over a view's terms.

    `weights` broadcast to `values`. They are always the original's, and carry no gradient.
    """

    values: str
    weights: str


def channels_last(g: Builder, tensor: str, shape: Sequence[int], axis: int | None) -> str:
    """As (rows, places, channels). Without an `axis`, there is one channel."""
    rank, values = len(shape), g.Where(g.Less(g.Abs(tensor), HUGE), tensor, 0.0)
    if axis is None or rank < 2:
        return g.Reshape(values, [0, -1, 1] if rank > 1 else [1, -1, 1])
    if (axis := axis % rank) != rank - 1:
        values = g.Transpose(values, perm=[*range(axis), *range(axis + 1, rank), axis])
    return g.Reshape(values, [0, -1, shape[axis]])


def root(g: Builder, probabilities: str) -> str:
    """The squared error of this is near a KL divergence."""
    return g.Sqrt(g.Add(probabilities, _NEGLIGIBLE_PROBABILITY))


def log_odds(g: Builder, probabilities: str) -> str:
    sides = probabilities, g.Sub(1.0, probabilities)
    return g.Sub(*(g.Log(g.Add(each, 1e-12)) for each in sides))


def mask_weights(g: Builder, mask: str | None) -> str:
    """0 for padding: (rows, tokens, 1)."""
    return g.Unsqueeze(g.real(mask), [2]) if mask else g.constant(np.ones((1, 1, 1), np.float32))


def spread_of(values: Array) -> float:
    """The deviation, or else the size, or else 1."""
    found = float(np.std(values, dtype=float)) or float(np.abs(values).max(initial=0))
    return found if found > 1e-10 else 1.0


class NodeRunner:
    """Runs a view's nodes by themselves, on values that a model has given."""

    def __init__(self, inputs: Sequence[str], build: Callable[[Builder], Sequence[str]]) -> None:
        g = Builder(Network.empty(18))
        self._inputs = [g.input(name, np.float32) for name in dict.fromkeys(inputs)]
        copies = [g.Identity(name) for name in build(g)]
        self._session = Session(g.finish(copies), Device(threads=1))

    def __call__(self, values: Mapping[str, Any]) -> list[Array]:
        with np.errstate(over="ignore"):
            feed = {name: np.asarray(values[name], np.float32) for name in self._inputs}
        return list(self._session.run(feed).values())
