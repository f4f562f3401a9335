"""What training wins back of a deep cut's loss, in a run of a given length."""

from functools import partial

from benchmarks.sessions import speedups
from benchmarks.subjects import subject_named


def measure(name, cut, minutes):
    subject, goal = subject_named(name), ["--target", f"macs={cut}"]
    fitted = subject.compress("fitted", *goal, "--epochs", 0)
    trained = subject.compress("trained", *goal, "--time", f"{minutes}m")
    return trained.facts | {
        "macs_cut": cut,
        "minutes_given": minutes,
        "speedup": speedups([subject.model, trained.output], subject.feed())[0],
        "lost_after_fit": subject.lost(fitted.output),
        "lost": subject.lost(trained.output),
    }


ROWS = {
    "minilm": partial(measure, "minilm", 8, 15),
    "distilbert": partial(measure, "distilbert", 12, 30),
    "resnet18": partial(measure, "resnet18", 3, 45),
}
