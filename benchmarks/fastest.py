"""The fastest model within a limit, beside ONNX Runtime's own INT8. Arguments are as for tasks.py.

Points are lost on samples that the run never saw. Of the peer's settings, the fastest counts that
is within the limit on those very samples, which favours it. `--release` is a folder that holds
another release's `onnx_musco`, whose result is then made and timed too.
"""

from pathlib import Path

from harness import chosen, compress, heading, own_speedups, row
from stock_int8 import variants
from subjects import SUBJECTS
from tasks import parser_for, score, stored_run

CASES = {
    "resnet18": ("ResNet-18", 2),
    "yolov8n": ("YOLOv8n", 2.5),
    "minilm": ("all-MiniLM-L6-v2", 1),
    "distilbert-all-samples": ("DistilBERT SST-2", 1.5),
    "dncnn": ("DnCNN", 0.2),
}


def best_stock(subject, folder, lost, limit):
    models = list(variants(subject, folder))
    speeds = dict(zip(models, own_speedups([subject.model, *models], subject.feed())))
    by_speed = sorted(models, key=speeds.get, reverse=True)
    return next((model for model in by_speed if lost(model) <= limit), None) or min(
        models, key=lost
    )


def measure(name, limit, arguments):
    subject, out = SUBJECTS[name](arguments), arguments.out
    goal = ["--target", "latency=max", "--max-drop", limit, "--quantize", "auto", "--threads", 1]
    flags = [*subject.judged(out), *subject.flags, *goal]

    def run_of(label, source=None):
        if arguments.stored:
            return stored_run(f"{name}-{label}", subject.model, out)
        return compress(f"{name}-{label}", subject.model, out, *flags, source=source)

    run = run_of("fastest")
    others = [run_of("release", arguments.release)] if arguments.release else []

    def lost(model):
        before, after = (score(f"{name}-fresh", subject, m, out) for m in (subject.model, model))
        return before - after

    stock = best_stock(subject, out / f"{name}-stock", lost, limit)
    models = [subject.model, stock, *(each.output for each in (run, *others))]
    theirs, ours, *earlier = own_speedups(models, subject.feed(), seconds=10)
    found = {
        "INT8 alone": theirs,
        "Lost by it": lost(stock),
        "Its settings": stock.stem,
        "Ours": ours,
        "Lost": lost(run.output),
        "Lost in the run": run.score["drop"]["value"],
        "Over INT8 alone": ours / theirs,
        "MAC cut": run.cut(),
        "Minutes": run.minutes,
    }
    for other, speed in zip(others, earlier):
        found["Over the release"] = ours / speed
        found["Lost by the release"], found["Its minutes"] = lost(other.output), other.minutes
    return found


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--release", type=Path)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for index, (name, (title, limit)) in enumerate(chosen(CASES, arguments)):
        found = measure(name, limit, arguments)
        if index == 0:
            heading("Model", "`--max-drop`", *found)
        row(title, f"{limit:g}", *found.values())


if __name__ == "__main__":
    main()
