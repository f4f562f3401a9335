"""`inspect --data` against the runs that tasks.py and widths.py left in `--out`. Same arguments."""

import json
import subprocess
import sys
import time

import numpy as np
from harness import chosen, heading, row
from subjects import SUBJECTS
from tasks import parser_for, score, stored_run

CASES = {
    "resnet18": ("resnet18-macs-2", "resnet18-all"),
    "yolov8n": ("yolov8n",),
    "minilm": ("minilm", "minilm-all"),
    "distilbert-all-samples": ("distilbert-all-samples-all",),
    "dncnn": ("dncnn",),
}


def main():
    arguments = parser_for(__doc__).parse_args()
    heading("Run", "MAC cut", "Speed-up", "Lost", "Lost without labels", "Minutes")
    for name, runs in chosen(CASES, arguments):
        subject, started = SUBJECTS[name](arguments), time.perf_counter()
        command = ["inspect", subject.model, *subject.flags, "--threads", 1, "--json"]
        printed = subprocess.check_output([sys.executable, "-m", "onnx_musco", *map(str, command)])
        curve, minutes = json.loads(printed)["forecast"], (time.perf_counter() - started) / 60
        for run in (stored_run(each, subject.model, arguments.out) for each in runs):
            before, after = (
                score(name, subject, model, arguments.out) for model in (subject.model, run.output)
            )
            measured = {
                "speedup": run.report["speedup"]["value"],
                "drop": before - after,
                "drop_without_labels": run.score["drop_without_labels"],
            }
            cuts = [point["macs_cut"] for point in curve]
            pairs = (
                f"{np.interp(run.cut(), cuts, [point[key] for point in curve]):.2f} / {value:.2f}"
                for key, value in measured.items()
            )
            row(run.output.stem, run.cut(), *pairs, minutes)


if __name__ == "__main__":
    main()
