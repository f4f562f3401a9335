"""Progress and messages on stderr, and text that is safe to print."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.text import Text

from onnx_musco.events import LONGEST_RUN, WHOLE_RUN, Progress, logger, trial_logger

_LINE_EVERY_SECONDS = 15
_LONG_RUN = 180
_ESTIMATES = WHOLE_RUN, LONGEST_RUN
# Programs know these activities by their old names.
_SHOWN_AS = {"Surveying the layers": "Calibrating", "Adding samples": "Running samples"}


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


class _Messages(logging.Handler):
    def __init__(self, screen: Console) -> None:
        super().__init__()
        self._screen = screen

    def emit(self, record: logging.LogRecord) -> None:
        line = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            self._screen.print(f"warning: {line}", style="yellow", soft_wrap=True)
        elif record.name == trial_logger.name:
            self._screen.print(line, soft_wrap=True)


class _Status:
    """One line: the activities under way, the outermost first, and the time that is left."""

    def __init__(self, screen: Console) -> None:
        self._screen = screen
        self._activities: dict[str, tuple[float, float]] = {}
        self._left: dict[str, float] = {}

    def update(self, activity: str, done: float, total: float) -> None:
        if activity in _ESTIMATES:
            is_first, self._left[activity] = activity not in self._left, total - done
            if is_first and activity == WHOLE_RUN and self._left.get(LONGEST_RUN, 0) > _LONG_RUN:
                sooner = f"--time {total / 120 + 0.5:.0f}m would end it sooner, with a smaller gain"
                self._screen.print(f"This should take about {self._span()}; {sooner}")
        elif done >= total:
            self._activities.pop(activity, None)
        else:
            started = self._activities.get(activity, (time.monotonic(),))[0]
            self._activities[activity] = started, done / total

    def __str__(self) -> str:
        if not (under_way := list(self._activities.items())):
            return ""
        line = ", ".join(
            f"{_SHOWN_AS.get(name, name)}: {share:.0%}" for name, (_, share) in under_way
        )
        if self._left and max(self._left.values()) < 1:
            return f"{line}; the run is over its time, and ends as soon as it has a result"
        if self._left:
            return f"{line}; the whole run has about {self._span()} left"
        started, share = under_way[0][1]
        left = (time.monotonic() - started) * (1 - share) / (share or 1)
        return line + (f"; about {_duration(left)} left" if share else "")

    def _span(self) -> str:
        return " to ".join(dict.fromkeys(map(_duration, sorted(self._left.values()))))


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


class _Lines:
    """For logs and pipes: a line now and then."""

    def __init__(self) -> None:
        self._status, self._printed = _Status(console(stderr=True)), time.monotonic()

    def __call__(self, activity: str, done: float, total: float) -> None:
        self._status.update(activity, done, total)
        due = time.monotonic() - self._printed > _LINE_EVERY_SECONDS
        if due and activity not in _ESTIMATES and (line := str(self._status)):
            self._printed = time.monotonic()
            say(line, stderr=True)


@contextmanager
def watching() -> Iterator[Progress]:
    screen = console(stderr=True)
    handler = _Messages(screen)
    level = trial_logger.level
    trial_logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        if screen.is_terminal:
            status = _Status(screen)
            # A slow refresh, since the same cores are timing models.
            with Live(
                console=screen,
                transient=True,
                refresh_per_second=2,
                get_renderable=lambda: Text(str(status)),
            ):
                yield status.update
        else:
            yield _Lines()
    finally:
        logger.removeHandler(handler)
        trial_logger.setLevel(level)
