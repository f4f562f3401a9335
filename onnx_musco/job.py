"""Everything that a run needs, prepared and checked before the long work."""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from onnx_musco.arrays import Feed
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.data.dataset import Dataset
from onnx_musco.data.sources import DataLike
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.files import same_file
from onnx_musco.graph.costs import count_macs, count_parameters
from onnx_musco.graph.network import Network
from onnx_musco.judge import Judge, Metric
from onnx_musco.options import TrainingOptions
from onnx_musco.reference import Reference
from onnx_musco.report.model import Step
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.runtime.timing import Repeater, interleave, repeater, speedup
from onnx_musco.subject import Subject
from onnx_musco.train.training_backend import training_python
from onnx_musco.train.tuner import Training

Settings = TypeVar("Settings", bound=TrainingOptions)
_STEP_TIMING_SECONDS = 1.5
_HELD_OUT_SHARE = 0.1
_FEWEST_HELD_OUT = 32
_MOST_HELD_OUT = 1000
_STAND_INS = {
    "generated": "only generated images, which flatter any score taken on them",
    "noise": "and they are not images, so only weights are fitted, "
    "and any score on random noise says little",
}


@dataclass(frozen=True)
class UserData:
    """What the user gave to fit on and to score by."""

    data: DataLike = None
    val_data: DataLike = None
    metric: Metric | None = None


class Job(Generic[Settings]):
    def __init__(
        self, subject: Subject, samples: UserData, options: Settings, scratch: Path
    ) -> None:
        self.subject, self.options, self.scratch = subject, options, scratch
        self.device = options.device()
        if options.backend == "ort-training" and options.epochs != 0:
            training_python()
        self._data = data = subject.dataset(samples.data, scratch)
        scored = None
        if samples.val_data is not None and _same(samples.data, samples.val_data):
            warn("--val-data is the same as --data, so only a held-out part of it is scored")
        elif samples.val_data is not None:
            scored = subject.dataset(samples.val_data, scratch)
        if options.label_weight and data.labels is None:
            raise InputError("--label-weight needs a classifier and labels in --data; drop it")
        fitted, held_out = _split(data.shuffled(options.seed))
        self.sample = fitted.sample(0)
        self.feed: Feed = subject.deployment_feed(fitted, options.batch)
        try:
            self.given: Repeater = repeater(subject.as_given, self.device, self.feed)
        except RuntimeFailure as error:
            raise InputError(
                f"provider {self.device.label} cannot run the model ({error}); use another"
            ) from error
        network = subject.simplified(data)
        tensors = probe(network, self.sample)
        self.reference = Reference(
            network, tensors, fitted, held_out, self.device.for_work(), options.seed
        )
        self.judge = Judge(subject, scored or held_out, samples.metric)
        self.scored_on = (
            scored.description if scored else f"{len(held_out)} held out of {data.description}"
        )

    def give_warnings(self) -> None:
        """What the user should know before the long work, once nothing more can be refused."""
        network, kind = self.reference.network, self.reference.data.kind
        if kind in _STAND_INS:
            warn(f"no real inputs were fitted on, {_STAND_INS[kind]}; --data does much better")
        if len(network.inputs) < len(self.subject.source.network.inputs):
            warn(
                "weights that were listed as inputs become constants; that alone gives "
                f"{self._speedup(network):.2f}× the speed, which is part of the speed-up reported"
            )
        self.judge.original  # noqa: B018 - scoring it raises any doubts about the labels

    def measure(self, network: Network, shipped: Network, rounds: Sequence[Training]) -> Step:
        """`shipped` is the network as it would be written."""
        original, tensors = self.reference.network, self.reference.tensors
        return Step(
            macs_cut=count_macs(original, tensors)
            / max(count_macs(network, probe(network, self.sample)), 1),
            params_cut=count_parameters(original) / max(count_parameters(network), 1),
            speedup=self._speedup(shipped),
            score=self.judge.score(shipped),
            training=list(rounds),
        )

    def checkpoint(self, *also: Network) -> Checkpoint:
        if self.options.workdir is None:
            return Checkpoint()
        identity: dict[str, Any] = {
            "model": [_digest(network) for network in (self.subject.network, *also)],
            "data": [
                data.fingerprint() if data.kind == "real" else data.kind
                for data in (self._data, self.judge.data)
            ],
            "metric": self.judge.metric is not None,
        }
        settings = asdict(self.options)
        if isinstance(plan := settings.get("plan"), str | Path):
            settings["plan"] = hashlib.sha256(Path(plan).read_bytes()).hexdigest()
        identity |= {
            key: value for key, value in settings.items() if key not in ("workdir", "resume")
        }
        return Checkpoint.open(Path(self.options.workdir), identity, self.options.resume)

    def _speedup(self, network: Network) -> float:
        pair = [self.given, repeater(network, self.device, self.feed)]
        return speedup(*interleave(pair, _STEP_TIMING_SECONDS)).value


def _same(first: DataLike, second: DataLike) -> bool:
    paths = [Path(data) for data in (first, second) if isinstance(data, str | os.PathLike)]
    return same_file(*paths) if len(paths) == 2 else first is second


def _split(data: Dataset) -> tuple[Dataset, Dataset]:
    if len(data) == 1:
        warn("there is only one sample, so it is both fitted and held out; give many more")
        return data, data
    count = min(
        max(math.ceil(_HELD_OUT_SHARE * len(data)), min(_FEWEST_HELD_OUT, len(data) // 5)),
        _MOST_HELD_OUT,
    )
    return data[count:], data[:count]


def _digest(network: Network) -> str:
    digest = hashlib.sha256()
    parts: list[Any] = [*network.inputs, *network.nodes, *network.outputs]
    for part in parts:
        digest.update(part.SerializeToString(deterministic=True))
    for name in sorted(network.weights):
        weight = network.weights[name]
        digest.update(
            repr(weight.tolist()).encode() if weight.dtype.hasobject else weight.tobytes()
        )
    return digest.hexdigest()
