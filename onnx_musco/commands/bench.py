"""`bench`."""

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
from onnx_musco.options import InputOptions
from onnx_musco.runtime.machine import describe_machine
from onnx_musco.runtime.profile import profile
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.timing import interleave, repeater, speedup
from onnx_musco.subject import Subject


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
    counts, batches = (
        value if isinstance(value, Sequence) else [value] for value in (threads, batch)
    )
    settings = [
        InputOptions.of({**options, "threads": count, "batch": size})
        for count, size in itertools.product(counts or [None], batches or [1])
    ]
    with running(progress) as (scratch, warnings):
        subjects = open_all(models, settings[0])
        samples = [subject.dataset(data, scratch) for subject in subjects]
        feeds = [
            [s.deployment_feed(d, each.batch) for s, d in zip(subjects, samples)]
            for each in settings
        ]
        runs = []
        for setting, own in zip(settings, feeds):
            device = setting.device()
            repeaters = [
                repeater(subject.as_given, device, feed) for subject, feed in zip(subjects, own)
            ]
            times = interleave(
                repeaters, seconds, f"Timing: threads {device.threads}, batch {setting.batch}"
            )
            rows = [
                _figures(subject, each, times[0], setting.batch)
                | (_by_layer(subject, device, feed) if layers else {})
                for subject, each, feed in zip(subjects, times, own)
            ]
            runs.append(
                {
                    "threads": device.threads,
                    "batch": setting.batch,
                    "rounds": times.shape[1],
                    "models": rows,
                }
            )
    return {
        "provider": device.label,
        "machine": describe_machine(device),
        "runs": runs,
        "warnings": warnings,
    }


def _figures(subject: Subject, times: Array, reference: Array, batch: int) -> dict[str, Any]:
    return {
        "path": subject.source.label,
        **{f"p{level}_ms": 1e3 * float(np.percentile(times, level)) for level in (50, 90, 99)},
        "samples_per_second": batch / float(times.mean()),
        "speedup": asdict(speedup(reference, times)),
    }


def _by_layer(subject: Subject, device: Device, feed: Feed) -> dict[str, Any]:
    spent = profile(subject.network, find_layers(subject.network), device, feed)
    return {
        "layers_ms": {name: 1e3 * seconds for name, seconds in spent.layers.items()},
        "other_ms": {name: 1e3 * seconds for name, seconds in spent.operators.items()},
    }
