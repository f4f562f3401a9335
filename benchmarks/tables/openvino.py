"""The headline command with `--provider openvino`, beside NNCF's INT8. All run in OpenVINO."""

from functools import partial

from benchmarks.contest import Contest
from benchmarks.peers import nncf_int8
from benchmarks.sessions import in_openvino
from benchmarks.sources import need_package


def measure(name):
    need_package("nncf")
    contest = Contest(name)
    run = contest.run("openvino", "--provider", "openvino")
    peers = nncf_int8.variants(contest.subject, contest.folder("nncf"))
    peer, ours = contest.best_of(peers, openvino=True), contest.folder("openvino") / "ours.xml"
    return contest.beside(peer, in_openvino(run.output, ours), openvino=True) | run.facts


ROWS = {name: partial(measure, name) for name in ("yolov8n", "resnet18", "minilm")}
