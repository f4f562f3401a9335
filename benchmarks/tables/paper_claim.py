"""The paper's claim: do several steps beat one, at equal ranks and equal training time?

The example CNN is trained on the 60,000 training images of Fashion-MNIST, and
scored on the 10,000 test images. Time is CPU time on one core, so other work does not disturb it.
Under the paper's rules, the run in steps goes on until it meets the cut, and the single step goes
straight to the ranks that it ended with.
"""

import os
import time
from functools import partial
from unittest.mock import patch

import onnx_musco
from benchmarks.harness import folder
from benchmarks.subjects import subject_named

RULES = {
    "budget": {"reduce": "ranks", "steps": 3},
    "fixed": {"rate": 1.6, "fit": "weights"},
    "evbmf": {"weaken": 0.9, "fit": "weights"},
}


def in_one_step(report):
    layers = [e for e in report.to_dict()["layers"] if e["ranks"]]
    chains = [{key: layer[key] for key in ("name", "method", "ranks")} for layer in layers]
    return {"layers": chains}


def trained(subject, samples, seconds, **options):
    """The run's report, and what it lost."""
    path = folder("paper-claim") / f"{os.getpid()}.onnx"
    with patch.object(time, "perf_counter", time.process_time):
        _, report = onnx_musco.compress(
            subject.model, samples, output=path, train_time=seconds, cores=1, **options
        )
    return report, subject.lost(path)


def measure(name, rule, cut, seconds, seeds):
    subject, options, one, several = subject_named(name), RULES[rule], [], []
    if name == "fashion":
        run = partial(trained, subject, subject.images("train"), seconds, align=4)
    else:
        run = partial(trained, subject, subject.samples, seconds)
    for seed in range(seeds):
        report, lost = run(target=f"macs={cut}", seed=seed, **options)
        several.append(lost)
        one.append(run(plan=in_one_step(report), fit=options.get("fit"), seed=seed)[1])
    return {
        "model": name,
        "rule": rule,
        "macs_cut": report.before.macs / report.after.macs,
        "steps": sum(entry["step"] == "factorize" for entry in report.recipe),
        "seconds": seconds,
        "lost_in_one_step": one,
        "lost_in_several": several,
        "cores": 1,
    }


ROWS = {
    f"{rule}-{cut}": partial(measure, "fashion", rule, cut, 30, 3)
    for rule in RULES
    for cut in (8, 16)
} | {"minilm": partial(measure, "minilm", "budget", 8, 120, 1)}
