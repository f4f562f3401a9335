"""Models inside programs. Each job's `measure()` returns what `compared` makes of its models."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import headline
from benchmarks.sessions import cores, speedups
from benchmarks.sources import ROOT

PROGRAMS = Path(__file__).parents[1] / "programs"
MINUTES = 15


def program(name, *words):
    """The command that runs one of the users' programs."""
    return [sys.executable, str(PROGRAMS / name), *map(str, words)]


def record(folder, command, *flags):
    shutil.rmtree(folder, ignore_errors=True)
    words = [sys.executable, "-m", "onnx_musco", "record", "-o", folder, *flags, "--", *command]
    subprocess.run(list(map(str, words)), cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    return folder


def judged_by(command, max_drop, minutes=MINUTES):
    """The flags for the fastest model within a limit on that command's score."""
    return [*headline(max_drop), "--metric-command", shlex.join(command), "--time", f"{minutes}m"]


def compared(run, original, peer, score, feed):
    """Timed on all cores, as the programs run them."""
    models = original, peer, run.output
    return run.facts | {
        "speedups": [1, *speedups(models, feed, threads=cores(), rounds=5)],
        "scores": [float(score(model)) for model in models],
        "megabytes": [model.stat().st_size / 1e6 for model in models],
    }


def feeds_in(recording):
    return (dict(np.load(path)) for path in sorted(recording.glob("*.npz")))
