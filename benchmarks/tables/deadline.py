"""The headline command with very little time, and with much."""

from benchmarks.contest import Contest


def measure(contest, minutes, rival):
    run = contest.run("deadline", "--time", f"{minutes}m")
    return contest.beside(rival, run.output) | run.facts | {"minutes_given": minutes}


def hurried():
    contest = Contest("resnet18")
    return measure(contest, 2, contest.best_int8()) | {"peer": "INT8 alone"}


def patient():
    contest = Contest("yolov8n")
    return measure(contest, 45, contest.run("fastest").output) | {"peer": "No `--time`"}


ROWS = {"resnet18": hurried, "yolov8n": patient}
