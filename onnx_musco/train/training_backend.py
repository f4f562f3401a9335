"""Gradients from the `onnxruntime-training` package, which runs in a process of its own."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.errors import InputError, MuscoError
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import typed
from onnx_musco.runtime.noise import with_fixed_noise
from onnx_musco.runtime.session import to_device
from onnx_musco.train import training_worker
from onnx_musco.train.ort_backend import Values
from onnx_musco.train.problem import Problem

VARIABLE = "ONNX_MUSCO_TRAINING_PYTHON"
_SET_UP = f"run `make ort-training`, and set {VARIABLE} to .venv-ort-training/bin/python"
_NEWEST_IR_VERSION = 10
_PATIENCE_SECONDS = 900
_HAS_PACKAGE = "import importlib.util as u, sys; sys.exit(not u.find_spec('onnxruntime.training'))"


def training_python() -> str:
    python = shutil.which(os.environ.get(VARIABLE, ""))
    if python is None:
        raise InputError(f"--backend ort-training needs its own environment: {_SET_UP}")
    check = subprocess.run([python, "-c", _HAS_PACKAGE], capture_output=True, check=False)
    if check.returncode:
        raise InputError(f"{python} has no onnxruntime-training: {_SET_UP}")
    return python


class TrainingBackend:
    def __init__(self, problem: Problem) -> None:
        python = training_python()
        self._memory = problem.device.memory
        self._folder = tempfile.TemporaryDirectory(prefix="onnx-musco-")
        folder = Path(self._folder.name)
        g = Builder(with_fixed_noise(problem.network), problem.tensors)
        loss, _ = problem.objective.append_to(g)
        model = replace(g.finish([loss]), outputs=(typed(loss, np.float32, []),)).to_proto()
        model.ir_version = min(model.ir_version, _NEWEST_IR_VERSION)
        (folder / "model.onnx").write_bytes(model.SerializeToString())
        self._trained = list(problem.sizes)
        (folder / "trained.json").write_text(json.dumps(self._trained))
        self._inputs = [value.name for value in model.graph.input]
        self._log = folder / "log"
        with self._log.open("wb") as log:
            threads = str(problem.device.threads)
            # -I keeps our modules, which are beside the script, off its import path.
            command = [python, "-I", training_worker.__file__, str(folder), threads]
            self.worker = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log
            )

    def gradients(self, weights: Values, feed: Feed) -> tuple[float, Values]:
        arrays = [weights[name].numpy() for name in self._trained]
        arrays += [feed[name] for name in self._inputs]
        watchdog = threading.Timer(_PATIENCE_SECONDS, self.worker.kill)
        watchdog.start()
        try:
            training_worker.send(self.worker.stdin, arrays)
            loss, *gradients = training_worker.receive(self.worker.stdout)
        except (OSError, EOFError) as error:
            raise MuscoError(self._last_words()) from error
        finally:
            watchdog.cancel()
        values = (to_device(gradient, self._memory) for gradient in gradients)
        return float(loss), dict(zip(self._trained, values))

    def close(self) -> None:
        self.worker.kill()
        self.worker.wait()
        for pipe in filter(None, (self.worker.stdin, self.worker.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()
        self._folder.cleanup()

    def _last_words(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.worker.wait(5)
        lines = self._log.read_text(errors="replace").strip().splitlines() or ["no message"]
        return (
            f"the ort-training worker ended with status {self.worker.returncode} "
            f"({lines[-1][:300]}); use --backend ort"
        )
