"""`compress` with samples and no goal, which stops at the task's default limit."""

from functools import partial

from benchmarks.sessions import speedups
from benchmarks.subjects import subject_named


def measure(name):
    subject = subject_named(name)
    run = subject.compress("plain")
    return run.facts | {
        "macs_cut": run.macs_cut,
        "speedup": speedups([subject.model, run.output], subject.feed())[0],
        "lost": subject.lost(run.output),
        "lost_without_labels": run.score["drop_without_labels"],
    }


ROWS = {name: partial(measure, name) for name in ("yolov8n", "minilm", "dncnn")}
