"""Two one-core Ray workers against one, on the whole headline command.

The serial share is the part of the one-worker run in which the command did not wait for its worker.
For the estimate, each worker returns as many bytes as one of these two, over one link of
10 Gbit/s, and is sent as many.
"""

import io
import pickle
import time
from unittest.mock import patch

from onnxruntime import OrtValue

import onnx_musco
from benchmarks.contest import Contest
from benchmarks.sessions import cores
from benchmarks.sources import Unavailable, need_package
from onnx_musco.runtime.cluster import local_ray

BYTES_A_SECOND = 1.25e9
MANY = 16


class Meter(pickle.Pickler):
    """Stands in for `ray.get`, and counts its seconds and, without copying, its arrays' bytes."""

    def __init__(self, get):
        self._get, self.bytes, self.seconds = get, 0, 0.0
        super().__init__(io.BytesIO(), 5, buffer_callback=self._count)

    def _count(self, buffer):
        self.bytes += buffer.raw().nbytes

    def reducer_override(self, value):
        return (list, ([value.numpy()],)) if isinstance(value, OrtValue) else NotImplemented

    def __call__(self, *given, **named):
        started = time.perf_counter()
        result = self._get(*given, **named)
        self.seconds += time.perf_counter() - started
        self.dump(result)
        self.clear_memo()
        return result


def timed(contest, workers):
    import ray

    subject, started = contest.subject, time.perf_counter()
    goal = {"target": "latency=max", "max_drop": contest.limit, "quantize": "auto"}
    machines = {"ray": "local", "workers": workers, "cores": 1, "threads": 1}
    with patch.object(ray, "get", meter := Meter(ray.get)):
        _, report = onnx_musco.compress(
            subject.model, subject.samples, val_data=subject.judged()[1], **goal, **machines
        )
    return time.perf_counter() - started, len(report.steps), meter


def measure():
    need_package("ray")
    if cores() < 2:
        raise Unavailable("It needs two cores.")
    contest = Contest("minilm")
    with local_ray(2):
        (one, two), trials, (alone, pair) = zip(timed(contest, 1), timed(contest, 2))
    serial, sent = 1 - alone.seconds / one, pair.bytes / 2
    many = one * (serial + (1 - serial) / MANY) + 2 * MANY * sent / BYTES_A_SECOND
    return {
        "seconds": [one, two],
        "trials": trials,
        "speedup": one / two,
        "serial_share": serial,
        "megabytes_a_worker": sent / 1e6,
        "estimate_for_16": one / many,
    }


ROWS = {"minilm": measure}
