"""Where the work on samples is done: in this process, or by the workers of a cluster.

A *part* is an object that every worker gets a copy of. What it keeps between calls may only be a
cache, since a worker that dies is replaced by one with a fresh copy.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")


class Held:
    """A part, on every worker."""

    def __init__(self, part: Any) -> None:
        self._part = part

    def call(
        self, method: Callable[..., Value], items: Iterable[tuple[Any, ...]], *common: Any
    ) -> Iterator[Value]:
        """`method(part, *item, *common)` for each item, in order. Workers take items in turn."""
        return (method(self._part, *item, *common) for item in items)

    def total(self, merge: Callable[[Value, Value], Value], *call: Any) -> Value:
        """The results of `call`, merged in any order."""
        return functools.reduce(merge, self.call(*call))

    def close(self) -> None:
        if hasattr(self._part, "close"):
            self._part.close()


class Workers:
    """This process, as the only worker."""

    count = 1

    def hold(self, part: Any) -> Held:
        return Held(part)

    def share(self, value: Value) -> Value:
        """A stand-in for an argument of `Held.call`, so that it is sent only once."""
        return value

    def solve(self, problems: Iterable[Callable[[], Value]]) -> Iterator[Value]:
        """The results of calls that do not depend on each other, in order."""
        return (problem() for problem in problems)


_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)


def workers() -> Workers:
    return _workers.get() or Workers()


@contextmanager
def working_with(chosen: Workers) -> Iterator[None]:
    token = _workers.set(chosen)
    try:
        yield
    finally:
        _workers.reset(token)
