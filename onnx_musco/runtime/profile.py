"""Where a model's time goes, from ONNX Runtime's profiler."""

import contextlib
import json
import math
import re
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import CPU, CUDA, OPENVINO, Device
from onnx_musco.runtime.session import Model, Session

_RUNS, _FEWEST_RUNS = 9, 4
_RACE_SECONDS = 1.0
_SUFFIX = "_kernel_time"


@dataclass(frozen=True)
class Profile:
    """Seconds a run. `operators` has the time outside the layers, by operator.

    Both are empty where the provider does not tell.
    """

    layers: dict[str, float]
    operators: dict[str, float]

    @property
    def total(self) -> float:
        return sum(self.layers.values()) + sum(self.operators.values())


def node_share(model: Model, device: Device, feed: Feed) -> float:
    """The share of the model's nodes that run on the provider. It must take some."""
    if device.provider in (CPU, OPENVINO):
        return 1.0
    places = _places(model, device, feed)
    taken = places.count(device.provider)
    if not taken:
        raise InputError(
            f"provider {device.label} takes none of the model's nodes, so another would be "
            "timed in its place; use another --provider"
        )
    # A compiler makes one node of many, so what it left is set against the whole model.
    whole = max(len(places), len(_places(model, replace(device, provider=CPU), feed)))
    share = 1 - (len(places) - taken) / whole
    if share < 0.5:
        warn(f"provider {device.label} takes only {share:.0%} of the model's nodes")
    return share


def _places(model: Model, device: Device, feed: Feed) -> list[str]:
    """The provider of each node that runs, but for copies between devices."""
    nodes = {e["name"]: e["args"] for e in _trace([model], device, feed, runs=1)[0] if _is_node(e)}
    return [n["provider"] for n in nodes.values() if not n["op_name"].startswith("Memcpy")]


def profile(network: Network, layers: Sequence[Layer], device: Device, feed: Feed) -> Profile:
    """Compiling providers hide their nodes, so the provider that does their work stands in."""
    stand_in = replace(device.for_work(), threads=device.threads)
    durations = _durations(_trace([network], stand_in, feed, _RUNS)[0], stand_in)
    if not durations and stand_in.provider == CUDA:
        warn(
            "there are no times by layer: this onnxruntime records only when CUDA kernels are "
            "launched; a build with --enable_cuda_profiling records how long they take"
        )
        return Profile({}, {})
    if stand_in.provider != device.provider:
        warn(f"times by layer are those of provider {stand_in.label}; {device.label} gives none")
    owners = _owners(network, layers)
    by_layer = dict.fromkeys((layer.name for layer in layers), 0.0)
    by_operator: dict[str, float] = defaultdict(float)
    for (name, operator, _), times in durations.items():
        seconds = float(np.median(times)) * len(times) / _RUNS
        multiplies = any(kind in operator for kind in ("Conv", "Gemm", "MatMul"))
        if multiplies and (owner := _owner(name, owners)):
            by_layer[owner] += seconds
        else:
            by_operator[operator] += seconds
    return Profile(by_layer, dict(by_operator))


def speedup_by_kernels(first: Model, second: Model, device: Device, feed: Feed) -> float:
    """How many times as fast the second of two similar models is, on the CPU.

    Kernels that both run on the same shapes count as equally fast, so their noise drops out.
    """
    kernels = list(map(_fastest, _trace([first, second], device, feed, _RUNS, _RACE_SECONDS)))
    pooled: dict[str, list[float]] = defaultdict(list)
    for kind, microseconds in (*kernels[0], *kernels[1]):
        pooled[kind].append(microseconds)
    before, after = (sum(np.median(pooled[kind]) for kind, _ in each) for each in kernels)
    return float(before / max(after, 1))


def _fastest(events: Iterable[dict]) -> list[tuple[str, float]]:
    """For each node, what identifies its work, and its shortest time, which nothing interrupted."""
    times = defaultdict(list)
    for event in filter(_is_node, events):
        shapes = [event["args"].get(key) for key in ("input_type_shape", "output_type_shape")]
        # The runtime numbers the nodes that it makes, differently in each model.
        kind = re.sub(r"_token_\d+", "", event["name"]), event["args"]["op_name"], shapes
        times[event["name"], repr(kind)].append(event["dur"])
    return [(kind, min(each)) for (_, kind), each in times.items()]


def _durations(events: Iterable[dict], device: Device) -> dict[tuple[str, str, str], list[float]]:
    """By node, operator and kernel. A node's own event on a GPU ends once its work is queued."""
    durations, has_kernels = defaultdict(list), False
    for event in events:
        has_kernels |= (is_kernel := event.get("cat") == "Kernel")
        if is_kernel or (_is_node(event) and event["args"]["provider"] == CPU):
            node = event["args"].get("parent_name", event["name"]).removesuffix(_SUFFIX)
            operator = event["args"].get("op_name") or "other kernels"
            durations[node, operator, event["name"]].append(event["dur"] * 1e-6)
    return durations if has_kernels or device.provider != CUDA else {}


def _is_node(event: dict) -> bool:
    return event.get("cat") == "Node" and event["name"].endswith(_SUFFIX)


def _trace(
    models: Sequence[Model], device: Device, feed: Feed, runs: int, seconds: float = math.inf
) -> list[Iterator[dict]]:
    """Each model's events. They take turns, so that drift in the machine hits all alike."""
    with tempfile.TemporaryDirectory(prefix="onnx-musco-") as folder:
        sessions = [
            Session(model, device, trace=Path(folder) / f"trace{index}", timed=True)
            for index, model in enumerate(models)
        ]
        end = time.perf_counter() + seconds
        for done in range(runs):
            if done >= _FEWEST_RUNS and time.perf_counter() > end:
                break
            for session in sessions:
                session.run(feed)
        paths = [Path(session.inner.end_profiling()) for session in sessions]
        del sessions, session
        return [_events(path.read_text(errors="replace").splitlines()) for path in paths]


def _events(lines: Iterable[str]) -> Iterator[dict]:
    """One at a time, since a deep model has many. Names are not escaped, so some do not parse."""
    for line in lines:
        with contextlib.suppress(ValueError):
            yield json.loads(line.rstrip(", "))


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
