"""Progress and warnings, passed to whoever started the run."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

Item = TypeVar("Item")
Progress = Callable[[str, float, float], None]
"""Called with the name of an activity, the work done and the work in all."""
WHOLE_RUN = "The whole run"
"""The activity whose work is seconds: those spent, and those expected in all."""
LONGEST_RUN = "The whole run, at its longest"
"""The same, if a search takes all of its trials. It is told just before `WHOLE_RUN`."""

logger = logging.getLogger("onnx_musco")
trial_logger = logger.getChild("trials")
"""Gets a line for users, at the level INFO, on each model that is tried under a limit."""


@dataclass(frozen=True)
class _Listener:
    progress: Progress | None
    warnings: list[str] = field(default_factory=list)


_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(progress: Progress | None) -> Iterator[list[str]]:
    """Send progress to the callback, and collect warnings in the list that is yielded."""
    listener = _Listener(progress)
    token = _listener.set(listener)
    try:
        yield listener.warnings
    finally:
        _listener.reset(token)


def warn(message: str) -> None:
    if listener := _listener.get():
        if message in listener.warnings:
            return
        listener.warnings.append(message)
    logger.warning(message)


def advance(activity: str, done: float, total: float) -> None:
    listener = _listener.get()
    if listener and listener.progress:
        listener.progress(activity, done, total)


def track(items: Iterable[Item], activity: str, total: int | None = None) -> Iterator[Item]:
    if total is None:
        total = len(items) if isinstance(items, Sized) else 0
    try:
        for done, item in enumerate(items):
            advance(activity, min(done, total), total)
            yield item
    finally:
        advance(activity, total, total)
