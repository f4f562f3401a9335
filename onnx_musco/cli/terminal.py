"""Progress and messages on stderr, and text that is safe to print."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from onnx_musco.events import Progress, logger

_LINE_EVERY_SECONDS = 15


def console(stderr: bool = False) -> Console:
    """Names come from the model, so nothing in them is read as markup."""
    made = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not made.is_terminal:
        made.width = 160
    return made


def printable(text: object) -> str:
    """Control characters are spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(line: str, stderr: bool = False) -> None:
    console(stderr).print(printable(line), soft_wrap=True)


class _Warnings(logging.Handler):
    def __init__(self, screen: Console) -> None:
        super().__init__(logging.WARNING)
        self._screen = screen

    def emit(self, record: logging.LogRecord) -> None:
        self._screen.print(
            printable(f"warning: {record.getMessage()}"), style="yellow", soft_wrap=True
        )


class _Lines:
    """For logs and pipes: a line now and then, and none for short tasks."""

    def __init__(self) -> None:
        self._started: dict[str, float] = {}
        self._printed = time.monotonic()

    def __call__(self, task: str, done: float, total: float) -> None:
        now = time.monotonic()
        elapsed = now - self._started.setdefault(task, now)
        if done >= total:
            del self._started[task]
        elif done and elapsed > 1 and now - self._printed > _LINE_EVERY_SECONDS:
            self._printed = now
            say(
                f"{task}: {done / total:.0%}, about {elapsed * (total - done) / done:.0f} s left",
                stderr=True,
            )


class _Bars:
    def __init__(self, display: bars.Progress) -> None:
        self._display = display
        self._tasks: dict[str, bars.TaskID] = {}

    def __call__(self, task: str, done: float, total: float) -> None:
        if task not in self._tasks:
            self._tasks[task] = self._display.add_task(task)
        self._display.update(self._tasks[task], completed=done, total=total)
        if done >= total:
            self._display.remove_task(self._tasks.pop(task))


@contextmanager
def watching() -> Iterator[Progress]:
    screen = console(stderr=True)
    handler = _Warnings(screen)
    logger.addHandler(handler)
    try:
        if screen.is_terminal:
            # A slow refresh, since the same cores are timing models.
            with bars.Progress(
                console=screen, transient=True, refresh_per_second=2, speed_estimate_period=600
            ) as display:
                yield _Bars(display)
        else:
            yield _Lines()
    finally:
        logger.removeHandler(handler)
