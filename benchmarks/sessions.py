"""Run and time models without the product."""

import os
import time
import timeit
from functools import partial
from types import SimpleNamespace

import numpy as np
import onnxruntime

from onnx_musco.runtime.openvino import import_openvino

# A shorter run is repeated in its turn, since it starts with cold caches.
_LONG_RUN_SECONDS = 0.3


def cores():
    return len(os.sched_getaffinity(0))


class OpenVinoSession:
    """The calls of ONNX Runtime's session that are used here. A `feed` fixes the inputs' shapes."""

    def __init__(self, model, threads=0, feed=None):
        core = import_openvino().Core()
        graph = core.read_model(model)
        if feed:
            graph.reshape({name: list(array.shape) for name, array in feed.items()})
        settings = {"INFERENCE_NUM_THREADS": threads, "INFERENCE_PRECISION_HINT": "f32"}
        self._inputs = [SimpleNamespace(name=port.any_name) for port in graph.inputs]
        self._request = core.compile_model(graph, "CPU", settings).create_infer_request()

    def get_inputs(self):
        return self._inputs

    def run(self, _, feed):
        return list(self._request.infer(feed, share_inputs=True).values())


def session(model, threads=0):
    if str(model).endswith(".xml"):
        return OpenVinoSession(model, threads)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads or cores()
    options.log_severity_level = 3
    # Idle threads would spin while the next model is timed.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(str(model), options)


def in_openvino(model, path):
    """The model in OpenVINO's own format, so that `session` runs it there."""
    openvino = import_openvino()
    openvino.save_model(openvino.Core().read_model(model), path, compress_to_fp16=False)
    return path


def speedups(models, feed, seconds=6, openvino=False, threads=1, rounds=12):
    """Of each model after the first, over the first, without the product.

    `feed` may be a function that gives the feed for a session.
    """
    sessions = [
        OpenVinoSession(m, threads, feed) if openvino else session(m, threads) for m in models
    ]
    runs = [partial(s.run, None, feed(s) if callable(feed) else feed) for s in sessions]
    repeat = 3 if max(timeit.timeit(run, number=1) for run in runs) < _LONG_RUN_SECONDS else 1
    timed, started = [], time.perf_counter()
    while len(timed) < rounds or time.perf_counter() - started < seconds:
        timed.append([min(timeit.repeat(run, number=1, repeat=repeat)) for run in runs])
    times = np.array(timed)
    return np.median(times[:, :1] / times[:, 1:], axis=0).tolist()
