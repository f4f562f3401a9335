"""Run the real command, and keep what takes minutes to make."""

import hashlib
import json
import pickle
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.sessions import cores
from benchmarks.sources import BUILD, ROOT

# A child's peak starts at its parent's, so a small process stands between.
_PEAK_MEMORY = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def folder(name):
    """For the files of a row, which stay for the next run."""
    (path := BUILD / "work" / name).mkdir(parents=True, exist_ok=True)
    return path


def headline(max_drop):
    return ["--target", "latency=max", "--max-drop", max_drop, "--quantize", "auto"]


@dataclass(frozen=True)
class Run:
    """`output` is the model that the user has afterwards: the original, if nothing was found."""

    output: Path
    report: dict
    status: int
    minutes: float
    gigabytes: float
    cores: int

    @property
    def macs_cut(self):
        return self.report["before"]["macs"] / self.report["after"]["macs"]

    @property
    def score(self):
        return self.report["after"]["score"]

    @property
    def facts(self):
        steps = [*dict.fromkeys(step["step"] for step in self.report["recipe"])]
        return {"steps": steps, "status": self.status, "minutes": self.minutes, "cores": self.cores}


def compress(name, model, *flags):
    """A finished run is reused for as long as the package's source and the command are the same."""
    sources = [path.read_bytes() for path in sorted((ROOT / "onnx_musco").rglob("*.py"))]
    place = folder(f"runs/{name}-{_digest(*sources, repr((model, flags)).encode())}")
    output, report, usage = (place / each for each in ("model.onnx", "report.json", "usage.json"))
    if not usage.exists():
        command = ["-m", "onnx_musco", "compress", model, "-o", output, "--report", report, *flags]
        usage.write_text(json.dumps(_measured([sys.executable, *map(str, command)])))
    written = json.loads(report.read_text())
    return Run(output if written["changed"] else model, written, **json.loads(usage.read_text()))


def _measured(command):
    started = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", _PEAK_MEMORY, *command], cwd=ROOT)
    status, kilobytes = map(int, printed.split())
    if status not in (0, 3):
        raise subprocess.CalledProcessError(status, command)
    minutes = (time.perf_counter() - started) / 60
    return {"status": status, "minutes": minutes, "gigabytes": kilobytes / 2**20, "cores": cores()}


def remembered(name, compute, model):
    """`compute(model)`, kept by the model's content."""
    files = [model, model.with_suffix(".bin")] if model.suffix == ".xml" else [model]
    kept = folder("answers") / f"{name}-{_digest(*(file.read_bytes() for file in files))}.pickle"
    if not kept.exists():
        kept.write_bytes(pickle.dumps(compute(model)))
    return pickle.loads(kept.read_bytes())


def _digest(*contents):
    return hashlib.sha256(b"".join(contents)).hexdigest()[:12]
