"""The fastest model within a limit, beside ONNX Runtime's INT8 and a smaller image."""

from functools import partial

import numpy as np

from benchmarks.contest import LIMITS, Contest
from benchmarks.peers import smaller_image
from benchmarks.sessions import cores, session, speedups

SMALLER_SIZES = {
    "yolov8n": (576, 512, 480, 448, 416),
    "yolox-nano": (384, 352, 320),
    "resnet18": (208, 192, 176),
}
BATCH = 8


def measure(name):
    contest = Contest(name)
    run, int8 = contest.run("fastest"), contest.best_int8()
    found = contest.beside(int8, run.output) | run.facts
    found["lost_without_labels"] = run.score["drop_without_labels"]
    if cores() > 1:
        found |= on_two_threads(int8, run.output, contest.subject.feed())
    if name in SMALLER_SIZES:
        found |= against_smaller_images(contest, int8, run.output, SMALLER_SIZES[name])
    return found


def on_two_threads(int8, ours, feed):
    batch = 1 if isinstance(session(int8).get_inputs()[0].shape[0], int) else BATCH
    feed = {name: array.repeat(batch, axis=0) for name, array in feed.items()}
    return {"batch": batch, "two_thread_lead": speedups([int8, ours], feed, threads=2)[0]}


def against_smaller_images(contest, int8, ours, sizes):
    """The peer is the fastest size, in INT8 or in float, that loses no more than we do."""
    subject, feed = contest.subject, contest.subject.feed()
    pairs = [(each, each) for each in (subject.model, int8)]
    pairs += smaller_image.variants(subject, contest.folder("smaller"), sizes, int8.stem)
    timed = [subject.model, ours, *(inner for _, inner in pairs)]
    speed, *speeds = speedups(timed, lambda each: smaller_image.feed_for(each, feed), 20)
    losses, lost = np.array([contest.lost(whole) for whole, _ in pairs]), contest.lost(ours)
    best = np.argmax(np.where(losses <= max(lost, 0), speeds, 0))
    # Sizes come in steps, so the peer also gets what lies between two of them.
    theirs = max(
        np.interp(lost, (losses[best], loss), (speeds[best], other)) if loss > lost else other
        for loss, other in zip(losses, speeds)
    )
    return {
        "smaller": [
            {"file": whole.stem, "speedup": each, "lost": loss}
            for (whole, _), each, loss in [*zip(pairs, speeds, losses)][2:]
        ],
        "lead_over_smaller": speed / theirs,
    }


ROWS = {name: partial(measure, name) for name in LIMITS}
