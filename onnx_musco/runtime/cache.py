"""The original's tensors for batches that come again."""

from typing import Any

from onnx_musco.arrays import Feed, as_array
from onnx_musco.runtime.resources import affordable
from onnx_musco.runtime.session import Session


class CachedSession:
    """Keeps the first results, up to `capacity` bytes: batches come round in turn, so a cache
    that made room for new ones would never be hit."""

    def __init__(self, session: Session, capacity: int) -> None:
        self._session, self._room = session, affordable(capacity)
        self._results: dict[tuple[int, ...], dict[str, Any]] = {}

    def run(self, members: tuple[int, ...], feed: Feed) -> dict[str, Any]:
        """`members` say which samples `feed` holds."""
        if members in self._results:
            return self._results[members]
        results = self._session.run(feed)
        self._room -= sum(as_array(value).nbytes for value in results.values())
        if self._room >= 0:
            self._results[members] = results
        return results
