"""How long the tool takes: beside another release, and beside a busy process.

`--release` is a folder that holds that release's `onnx_musco`. Other arguments are as for tasks.py.
"""

import subprocess
import sys
from contextlib import contextmanager, nullcontext

from harness import chosen, compress, heading, parser_with, row
from subjects import SUBJECTS
from tasks import UNTRAINED, score


@contextmanager
def busy_neighbour():
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()


# The name of the run, its subject and MAC cut, and the way that it is run.
CASES = {
    "resnet18-macs-2-release": ("resnet18", 2, "release"),
    "resnet18-macs-2": ("resnet18", 2, "quiet"),
    "resnet18-macs-2-busy": ("resnet18", 2, "busy"),
    "vit-release": ("vit", 1.5, "release"),
    "vit-all": ("vit", 1.5, "quiet"),
}


def main():
    arguments = parser_with(__doc__, "models", "given", "data", "release").parse_args()
    heading("Run", "Minutes", "Peak GB", "Held-out output error, %", "Lost")
    for name, (subject_name, cut, way) in chosen(CASES, arguments):
        subject = SUBJECTS[subject_name](arguments)
        flags = [*subject.flags, *UNTRAINED, f"macs={cut}", "--threads", 1]
        with busy_neighbour() if way == "busy" else nullcontext():
            source = arguments.release if way == "release" else None
            run = compress(name, subject.model, arguments.out, *flags, source=source)
        before, after = (
            score(subject_name, subject, m, arguments.out) for m in (subject.model, run.output)
        )
        row(name, run.minutes, run.gigabytes, 100 * run.score["output_error"], before - after)


if __name__ == "__main__":
    main()
