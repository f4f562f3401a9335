"""What `--max-drop` is worth where the labelled samples are unlike the fresh ones."""

from benchmarks.harness import headline
from benchmarks.sessions import speedups
from benchmarks.subjects import subject_named

MAX_DROP = 3


def measure():
    subject = subject_named("yolox-nano")
    run = subject.compress("mismatch", *subject.judged(), *headline(MAX_DROP))
    return run.facts | {
        "max_drop": MAX_DROP,
        "lost_on_labelled": run.score["drop"]["value"],
        "speedup": speedups([subject.model, run.output], subject.feed())[0],
        "lost": subject.lost(run.output),
    }


ROWS = {"yolox-nano": measure}
