"""Where a model's time goes, from ONNX Runtime's profiler."""

import json
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session

_RUNS = 9
_SUFFIX = "_kernel_time"


@dataclass(frozen=True)
class Profile:
    """Seconds a run. `operators` has the time outside the layers, by operator."""

    layers: dict[str, float]
    operators: dict[str, float]

    @property
    def total(self) -> float:
        return sum(self.layers.values()) + sum(self.operators.values())


def profile(network: Network, layers: Sequence[Layer], device: Device, feed: Feed) -> Profile:
    """Compiling providers hide their nodes, so their nearest relative stands in."""
    with tempfile.TemporaryDirectory(prefix="onnx-musco-") as folder:
        stand_in = replace(device.for_work(), threads=device.threads)
        session = Session(network, stand_in, trace=Path(folder) / "trace", timed=True)
        for _ in range(_RUNS):
            session.run(feed)
        text = Path(session.inner.end_profiling()).read_text(errors="replace")
    durations = defaultdict(list)
    for event in _events(text):
        if event.get("cat") == "Node" and event["name"].endswith(_SUFFIX):
            key = event["name"].removesuffix(_SUFFIX), event["args"]["op_name"]
            durations[key].append(event["dur"] * 1e-6)
    owners = _owners(network, layers)
    by_layer = dict.fromkeys((layer.name for layer in layers), 0.0)
    by_operator: dict[str, float] = defaultdict(float)
    for (name, operator), times in durations.items():
        seconds = float(np.median(times)) * len(times) / _RUNS
        multiplies = any(kind in operator for kind in ("Conv", "Gemm", "MatMul"))
        if multiplies and (owner := _owner(name, owners)):
            by_layer[owner] += seconds
        else:
            by_operator[operator] += seconds
    return Profile(by_layer, dict(by_operator))


def _events(text: str) -> list[dict]:
    """One event a line. The profiler does not escape names, so a line may not parse."""
    events = []
    for line in text.splitlines():
        try:
            events.append(json.loads(line.rstrip(", ")))
        except ValueError:
            continue
    return events


def _owners(network: Network, layers: Sequence[Layer]) -> dict[str, str]:
    """A fused node is named after one of its parts, or after the output of its activation."""
    owners = {}
    for layer in layers:
        follower = network.only_reader(layer.result)
        if follower is not None:
            owners[follower.output[0]] = layer.name
    for layer in layers:
        for node in (network.nodes[index] for index in layer.nodes):
            owners[node.name] = owners[node.output[0]] = layer.name
    return owners


def _owner(name: str, owners: dict[str, str]) -> str | None:
    name = name.removeprefix("fused ")
    ends = (end for end in range(len(name), 0, -1) if not name[end : end + 1].isalnum())
    return next((owners[name[:end]] for end in ends if name[:end] in owners), None)
