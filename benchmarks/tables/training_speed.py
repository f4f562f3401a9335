"""Fine-tuning of MiniLM at `macs=8`, beside PyTorch scripts that train a student of its shapes.

Time is CPU time on one core. Ours includes the teacher, the checks and building the graphs;
PyTorch's is that of its updates alone.
"""

import csv
import json
import re
import subprocess
import time
from unittest.mock import patch

import onnx_musco
from benchmarks.sources import ROOT, torch_python
from benchmarks.subjects import subject_named
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.load import load
from onnx_musco.train.learners import Learners

SECONDS = 150


def shapes(student):
    """Each sublayer's chains, as the widths along them."""
    network = load(student).network
    blocks = {(str(number), kind): [] for number in range(6) for kind in (True, False)}
    for layer in find_layers(network):
        block = re.search(r"layer\.(\d)", layer.name)[1], "attention" in layer.name
        blocks[block].append([layer.shape[1], *(layer.ranks or ()), layer.shape[0]])
    table = max((weight.shape for weight in network.weights.values()), key=sum)
    return {"table": table, "blocks": list(blocks.values())}


def ours(subject, student):
    gradients, texts = Learners.gradients, []

    def counted(learners, weights, lesson):
        texts.extend(member for batch in lesson.batches for member in batch.members)
        return gradients(learners, weights, lesson)

    with (
        patch.object(time, "perf_counter", time.process_time),
        patch.object(Learners, "gradients", counted),
    ):
        _, report = onnx_musco.finetune(
            student, subject.model, subject.samples, train_time=SECONDS, cores=1
        )
    return len(texts) / report.steps[-1].training[0].seconds


def measure():
    subject, python = subject_named("minilm"), torch_python()
    student = subject.compress("fitted", "--target", "macs=8", "--epochs", 0).output
    pairs = csv.reader(subject.samples.read_text("utf-8").splitlines())
    texts = [subject.tokens(text) for pair in pairs for text in pair[:2]]
    job = json.dumps(shapes(student) | {"texts": texts, "updates": 60})
    script = ROOT / "benchmarks/peers/torch_student.py"
    plain, tuned = json.loads(subprocess.check_output([python, script], input=job.encode()))
    return {"ours": ours(subject, student), "plain": plain, "tuned": tuned, "cores": 1}


ROWS = {"minilm": measure}
