"""all-MiniLM-L6-v2 in an eighth of its file, scored on STS-B's development set."""

from benchmarks.harness import folder
from benchmarks.jobs import compared
from benchmarks.peers.stock_int8 import dynamic_int8
from benchmarks.subjects import subject_named


def measure():
    subject = subject_named("minilm")
    run = subject.compress("size", "--target", "size=8")
    peer = dynamic_int8(subject.model, folder("minilm-size") / "int8.onnx")
    return compared(run, subject.model, peer, subject.score, subject.feed())
