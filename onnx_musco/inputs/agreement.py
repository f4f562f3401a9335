"""Whether two computations of the same function differ by no more than rounding."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from onnx_musco.arrays import Array, Feed, as_array
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import without_records
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session

# This is a hundred times float32's precision, so one of a few tries outdoes any real rounding.
_JITTER, _TRIES = 1e-5, 8


def agree(network: Network, feed: Feed, wanted: Mapping[str, Any], got: Mapping[str, Any]) -> bool:
    """Whether each value of `got` is near that of `wanted`, which `network` gave for `feed`.

    A steep sigmoid magnifies the rounding of some values. So a value may also be off by as much as
    it moves in the network itself, when the weights change in their last digits.
    """
    pairs = {name: (as_array(wanted[name]), as_array(got[name])) for name in wanted}
    doubtful = {name: pair for name, pair in pairs.items() if not nearly_equal(*pair)}
    if not doubtful:
        return True
    if any(old.shape != new.shape or old.dtype.kind != "f" for old, new in doubtful.values()):
        return False
    part = network.computing(doubtful)
    runs = [Session(_jittered(part, seed), Device()).run(feed) for seed in range(_TRIES)]
    for name, (old, new) in doubtful.items():
        far, jittered = ~_near(old, new), (as_array(run[name]) for run in runs)
        moves = [abs(each[far] - old[far]) for each in jittered if each.shape == old.shape]
        if not np.any([abs(new[far] - old[far]) < move for move in moves], axis=0).all():
            return False
    return True


def nearly_equal(wanted: Array, got: Array) -> bool:
    if wanted.shape != got.shape or wanted.dtype.kind != "f":
        return np.array_equal(wanted, got)
    return bool(_near(wanted, got).all())


def _near(wanted: Array, got: Array) -> Array:
    share = 1e-2 if wanted.dtype == np.float16 else 1e-4
    largest = float(np.abs(wanted[np.isfinite(wanted)]).max(initial=0))
    return np.asarray(np.isclose(got, wanted, 0, share * largest, equal_nan=True))


def _jittered(network: Network, seed: int) -> Network:
    """Only layers' weights change: other numbers, such as a Resize's scales, must stay exact."""
    generator, layers = np.random.default_rng(seed), find_layers(without_records(network))
    weights = {layer.weight_name: network.weights[layer.weight_name] for layer in layers}
    return network.with_weights(
        {name: w * generator.normal(1, _JITTER, w.shape) for name, w in weights.items()}
    )
