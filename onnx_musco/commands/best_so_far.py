"""Keep the search's best model on disk, so that a run that is stopped still leaves one."""

import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from onnx_musco.arrays import Feed
from onnx_musco.commands.output import staged
from onnx_musco.events import warn
from onnx_musco.graph.network import external_data_path
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.report.summary import METRIC_NAMES, with_interval
from onnx_musco.search.trials import Winner


@contextmanager
def keeping_best(
    model: LoadedModel, feed: Feed, output: Path | None
) -> Iterator[Callable[[Winner], None]]:
    """Yields the function that writes a new best model beside `output`, under a name of its own.

    If the block ends well, the file is removed. Otherwise it stays, and the user is told where.
    Without an `output`, it is in a temporary folder.
    """
    beside = output or Path(tempfile.mkdtemp(prefix="onnx-musco-"), "model.onnx")
    kept: list[tuple[Path, Winner]] = []

    def keep(winner: Winner) -> None:
        path = _free_path(beside, winner.number)
        kept.append((path, winner))
        with staged(winner.draft.finished, model, feed, path):
            pass
        while len(kept) > 1:
            _remove(kept.pop(0)[0])

    try:
        yield keep
    except BaseException as error:
        if written := [each for each in kept if each[0].exists()]:
            warn(message := _description(*written[-1]))
            # What `add_note` does from Python 3.11 on, for callers that do not read the log.
            error.__dict__.setdefault("__notes__", []).append(message)
        raise
    else:
        for path, _ in kept:
            _remove(path)
    finally:
        if output is None and not any(beside.parent.iterdir()):
            beside.parent.rmdir()


def _free_path(beside: Path, number: int) -> Path:
    """What an earlier run left is not overwritten."""
    names = (f"{beside.stem}.best-{each}.onnx" for each in itertools.count(number))
    paths = map(beside.with_name, names)
    return next(p for p in paths if not (os.path.lexists(p) or external_data_path(p).exists()))


def _remove(path: Path) -> None:
    path.unlink(missing_ok=True)
    external_data_path(path).unlink(missing_ok=True)


def _description(path: Path, winner: Winner) -> str:
    trial = winner.trial
    lost = with_interval(trial.score.drop, f" lost in {METRIC_NAMES[trial.score.metric]}")
    return f"the best model so far is kept at {path} ({trial.speedup:.2f}× the speed, {lost})"
