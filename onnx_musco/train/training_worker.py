"""The worker of the `ort-training` back end.

It runs in another environment, so it imports nothing of this package. Each request holds the
trained weights, then the model's inputs; each answer holds the loss, then the gradients.
"""

import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np


def send(pipe: Any, arrays: Sequence[Any]) -> None:
    pipe.write(json.dumps([(array.dtype.str, array.shape) for array in arrays]).encode() + b"\n")
    for array in arrays:
        pipe.write(array.tobytes())
    pipe.flush()


def receive(pipe: Any) -> list[Any]:
    header = pipe.readline()
    if not header.endswith(b"\n"):
        raise EOFError
    arrays = [np.empty(shape, dtype) for dtype, shape in json.loads(header)]
    for array in arrays:
        if pipe.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:
            raise EOFError
    return arrays


def serve(folder: Path, threads: int) -> None:
    # Whatever the libraries print must not get among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.chdir(folder)

    import onnx
    from onnxruntime import SessionOptions
    from onnxruntime.training import api, artifacts

    trained = json.loads(Path("trained.json").read_text())
    artifacts.generate_artifacts(
        onnx.load("model.onnx"), requires_grad=trained, artifact_directory="."
    )
    state = api.CheckpointState.load_checkpoint("checkpoint")
    options = SessionOptions()
    options.intra_op_num_threads = threads
    module = api.Module("training_model.onnx", state, session_options=options)
    module.train()
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        request = receive(sys.stdin.buffer)
        for name, weight in zip(trained, request):
            state.parameters[name] = weight
        module.lazy_reset_grad()
        loss = module(*request[len(trained) :])
        send(answers, [np.asarray(loss), *(state.parameters[name].grad for name in trained)])


if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]))
