"""The original's tensors for batches that come again."""

from functools import cached_property
from typing import Any

from onnx_musco.arrays import Feed, as_array
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.resources import affordable
from onnx_musco.runtime.session import Session


class CachedSession:
    """Keeps the first results, up to `capacity` bytes: batches come round in turn, so a cache
    that made room for new ones would never be hit."""

    def __init__(self, network: Network, device: Device, capacity: int) -> None:
        self._network, self._device, self._capacity, self._used = network, device, capacity, 0
        self._results: dict[tuple[int, ...], dict[str, Any]] = {}

    @cached_property
    def uncached(self) -> Session:
        """Opened on first use, so that until then this object can be sent to a worker."""
        return Session(self._network, self._device)

    def run(self, members: tuple[int, ...], feed: Feed) -> dict[str, Any]:
        """`members` say which samples `feed` holds."""
        if members in self._results:
            return self._results[members]
        results = self.uncached.run(feed)
        self._used += sum(as_array(value).nbytes for value in results.values())
        if self._used <= affordable(self._capacity):
            self._results[members] = results
        return results
