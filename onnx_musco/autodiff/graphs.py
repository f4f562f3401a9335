"""Set up gradient graphs for the shapes that the data has."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Generic, TypeVar

from onnx_musco.arrays import Feed
from onnx_musco.autodiff.blocked import BlockedBuilder
from onnx_musco.autodiff.blocked_layout import block_size
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, typed
from onnx_musco.runtime.providers import CPU, Device

Built = TypeVar("Built")
_KEPT = 3


def with_input_shapes(network: Network, feed: Feed) -> Network:
    inputs = (
        typed(value.name, feed[value.name].dtype, feed[value.name].shape)
        if value.name in feed
        else value
        for value in network.inputs
    )
    return replace(network, inputs=tuple(inputs))


def builder_for(
    network: Network, tensors: Tensors, active: Collection[str], device: Device, static: Feed | None
) -> Builder:
    """With `static`, the graph serves only that feed's shapes, and is faster for it."""
    if static is None:
        return Builder(network, tensors)
    network = with_input_shapes(network, static)
    block = block_size() if device.provider == CPU else None
    return BlockedBuilder(network, tensors, active, block) if block else Builder(network, tensors)


class ByShape(Generic[Built]):
    """Builds once for each shape, or, if shapes vary, for each pattern of axes of size 1."""

    def __init__(self, static: bool) -> None:
        self._static = static
        self._built: dict[object, Built] = {}

    def get(self, feed: Feed, build: Callable[[Feed], Built]) -> Built:
        shapes = (array.shape for array in feed.values())
        key = tuple(s if self._static else tuple(size == 1 for size in s) for s in shapes)
        if key not in self._built:
            if len(self._built) == _KEPT:
                del self._built[next(iter(self._built))]
            self._built[key] = build(feed)
        return self._built[key]
