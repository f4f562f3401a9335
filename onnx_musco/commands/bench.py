"""The `bench` command: latency and throughput of models, timed side by side."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.commands.shared import open_all, running
from onnx_musco.data.sources import DataLike
from onnx_musco.errors import InputError
from onnx_musco.events import Progress
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.load import ModelLike
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import InputOptions
from onnx_musco.inputs.samples import deployment_feed, open_samples
from onnx_musco.runtime.machine import describe_machine
from onnx_musco.runtime.profile import node_share, profile
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.timing import interleave, repeater, speedup


def bench(
    models: ModelLike | Sequence[ModelLike],
    data: DataLike = None,
    *,
    threads: int | Sequence[int] | None = None,
    batch: int | Sequence[int] = 1,
    seconds: float = 5.0,
    layers: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Time models side by side, for `seconds` a setting. Returns what `bench --json` prints."""
    if not 0 < seconds < math.inf:
        raise InputError(f"--seconds must be above 0, not {seconds}")
    counts, batches = (v if isinstance(v, Sequence) else [v] for v in (threads, batch))
    settings = [
        InputOptions.of({**options, "threads": count, "batch": size})
        for count, size in itertools.product(counts or [None], batches or [1])
    ]
    with running(progress, settings[0].cores) as (scratch, warnings):
        loaded = open_all(models, settings[0])
        # A result is fed as its original is, which has the tokenizer and the like beside it.
        first = open_samples(loaded[0], data, settings[0], scratch)
        samples = [
            first
            if each.specs == loaded[0].specs
            else open_samples(each, data, settings[0], scratch)
            for each in loaded
        ]
        feeds = [
            [deployment_feed(s, d, each.batch) for s, d in zip(loaded, samples)]
            for each in settings
        ]
        runs = []
        for setting, own in zip(settings, feeds):
            device = setting.device()
            shares = [node_share(model.as_given, device, feed) for model, feed in zip(loaded, own)]
            repeaters = [repeater(model.as_given, device, feed) for model, feed in zip(loaded, own)]
            activity = f"Timing: threads {device.threads}, batch {setting.batch}"
            times = interleave(repeaters, seconds, activity)
            sizes = [max(setting.batch, each.rows_a_sample) for each in samples]
            rows = [
                _figures(model, each, times[0], size)
                | {"node_share": share}
                | (_by_layer(model, device, feed) if layers else {})
                for model, each, feed, size, share in zip(loaded, times, own, sizes, shares)
            ]
            run = {"threads": device.threads, "batch": sizes[0], "rounds": times.shape[1]}
            runs.append(run | {"models": rows})
    return {
        "provider": device.label,
        "machine": describe_machine(device),
        "runs": runs,
        "warnings": warnings,
    }


def _figures(model: LoadedModel, times: Array, reference: Array, batch: int) -> dict[str, Any]:
    return {
        "path": model.label,
        **{f"p{level}_ms": 1e3 * float(np.percentile(times, level)) for level in (50, 90, 99)},
        "samples_per_second": batch / float(times.mean()),
        "speedup": asdict(speedup(reference, times)),
    }


def _by_layer(model: LoadedModel, device: Device, feed: Feed) -> dict[str, Any]:
    spent = profile(model.network, find_layers(model.network), device, feed)
    return {
        "layers_ms": {name: 1e3 * seconds for name, seconds in spent.layers.items()},
        "other_ms": {name: 1e3 * seconds for name, seconds in spent.operators.items()},
    }
