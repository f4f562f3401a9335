"""What a measured loss is worth where the labelled samples are unlike the fresh ones."""

from functools import partial

from benchmarks.subjects import subject_named


def measure(technique, cut):
    subject = subject_named("yolox-nano")
    goal = "--reduce", technique, "--target", f"macs={cut}", "--epochs", 0
    run = subject.compress("mismatch", *subject.judged(), *goal)
    return run.facts | {
        "model": subject.name,
        "macs_cut": run.macs_cut,
        "lost_on_labelled": run.score["drop"]["value"],
        "lost": subject.lost(run.output),
    }


ROWS = {"ranks": partial(measure, "ranks", 1.2), "resolution": partial(measure, "resolution", 1.4)}
