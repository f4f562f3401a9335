"""The original's tensors for batches that come again."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

from onnx_musco.arrays import Feed, as_array
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.resources import affordable
from onnx_musco.runtime.session import Session


class CachedSession:
    """Keeps the first results, up to `capacity` bytes: where batches come round in turn, a cache
    that made room for new ones would never be hit. Else it can keep the `newest`."""

    def __init__(
        self, network: Network, device: Device, capacity: int, newest: bool = False
    ) -> None:
        self._network, self._device, self._used = network, device, 0
        self._capacity, self._newest = capacity, newest
        self._results: dict[Hashable, dict[str, Any]] = {}

    @cached_property
    def _session(self) -> Session:
        """Opened on first use, so that until then this object can be sent to a worker."""
        return Session(self._network, self._device)

    def run(self, key: Hashable | None, feed: Feed) -> dict[str, Any]:
        """`key` says which samples `feed` holds. None is for those that will not come again."""
        if key in self._results:
            return self._results[key]
        results = self._session.run(feed)
        if key is not None:
            self._results[key] = results
            self._used += _bytes(results)
        while self._used > affordable(self._capacity):
            dropped = next(iter(self._results)) if self._newest else key
            self._used -= _bytes(self._results.pop(dropped))
        return results


def _bytes(results: dict[str, Any]) -> int:
    return sum(as_array(value).nbytes for value in results.values())
