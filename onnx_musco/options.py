"""The settings of a run, checked before any work starts."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from onnx_musco.arrays import Shape
from onnx_musco.data.pixels import Preprocessing
from onnx_musco.errors import InputError
from onnx_musco.factorize.methods import DECOMPOSITIONS
from onnx_musco.runtime.providers import Device

MEASURES = ("macs", "params", "latency")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600}
Self = TypeVar("Self", bound="InputOptions")


@dataclass(frozen=True)
class Target:
    measure: str
    cut: float

    def __str__(self) -> str:
        return f"{self.measure}={self.cut:g}"

    @staticmethod
    def parse(text: str) -> "Target":
        found = re.fullmatch(r"\s*(\w+)\s*=\s*(\d+\.?\d*|\.\d+)[x×]?\s*", str(text))
        if not found or found[1] not in MEASURES:
            raise InputError(
                f"--target {text} is not understood; write macs=2, params=4 or latency=2"
            )
        if float(found[2]) <= 1:
            raise InputError(f"--target {text} must be above 1: {found[1]}=2 asks for half")
        return Target(found[1], float(found[2]))


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """What every command needs to feed and run a model."""

    preprocess: str | None = None
    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None
    resize: str = "crop"
    bgr: bool = False
    input_shape: Mapping[str, Shape] = field(default_factory=dict)
    provider: str = "cpu"
    threads: int | None = None
    batch: int = 1
    seed: int = 0

    @classmethod
    def of(cls: type[Self], given: Mapping[str, Any]) -> Self:
        """None stands for the default."""
        known = [option.name for option in fields(cls)]
        if unknown := sorted(given.keys() - set(known)):
            raise InputError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        self._require_whole(batch=1, seed=0, threads=1)
        self.preprocessing()
        self.device()

    def preprocessing(self) -> Preprocessing:
        return Preprocessing(self.preprocess, self.mean, self.std, self.resize, self.bgr)

    def device(self) -> Device:
        return Device.named(self.provider, self.threads)

    def _require_whole(self, **smallest: int) -> None:
        for name, least in smallest.items():
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and value >= least):
                raise InputError(f"{flag(name)} must be a whole number from {least}, not {value}")

    def _require_among(self, **choices: Sequence[str]) -> None:
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(
                    f"unknown {flag(name)} {getattr(self, name)!r}; "
                    f"choose from {', '.join(allowed)}"
                )


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(InputOptions):
    epochs: int | None = None
    train_time: str | float | None = None
    label_weight: float = 0.0
    backend: str = "ort"
    workdir: str | Path | None = None
    resume: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole(epochs=0)
        self._require_among(backend=("ort", "ort-training"))
        self.train_seconds()
        if not 0 <= self.label_weight < math.inf:
            raise InputError(f"--label-weight must be 0 or more, not {self.label_weight}")
        if self.resume and self.workdir is None:
            raise InputError("--resume needs the --workdir of the run to go on with")

    def train_seconds(self) -> float | None:
        if self.train_time is None:
            return None
        text, part = str(self.train_time).replace(" ", ""), r"(\d+(?:\.\d+)?)([smh]|$)"
        if not re.fullmatch(f"(?:{part})+", text):
            raise InputError(f"--train-time {text} is not understood; write 90s, 10m or 1h30m")
        return sum(float(amount) * _SECONDS[unit] for amount, unit in re.findall(part, text))


@dataclass(frozen=True, kw_only=True)
class Options(TrainingOptions):
    target: str | None = None
    max_drop: float | None = None
    ranks: str | None = None
    weaken: float | None = None
    rate: float | None = None
    method: str = "auto"
    fit: str = "data"
    steps: int | None = None
    layer_groups: int = 1
    align: int = 16
    include: str | Sequence[str] = ()
    exclude: str | Sequence[str] = ()
    plan: str | Path | Mapping[str, Any] | None = None
    quantize: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole(steps=1, layer_groups=1, align=1)
        self._require_among(
            ranks=("auto", "evbmf", "fixed"),
            method=("auto", *DECOMPOSITIONS),
            fit=("data", "weights"),
            quantize=("int8",),
        )
        if self.max_drop is not None and not 0 <= self.max_drop < math.inf:
            raise InputError(f"--max-drop must be 0 or more points, not {self.max_drop}")
        if self.rate is not None and not 1 < self.rate < math.inf:
            raise InputError(f"--rate must be above 1, not {self.rate}: 2 halves each layer")
        if self.weaken is not None and not 0 < self.weaken <= 1:
            raise InputError(f"--weaken must be above 0 and at most 1, not {self.weaken}")
        for name, rule in (("rate", "fixed"), ("weaken", "evbmf")):
            if getattr(self, name) is not None and self.rank_rule() != rule:
                raise InputError(f"--{name} belongs to --ranks {rule}; drop one of them")
        if (self.goal() or self.rank_rule() != "auto") and self.plan is not None:
            raise InputError("--plan gives the ranks itself; drop --target and --ranks")

    def goal(self) -> Target | None:
        return None if self.target is None else Target.parse(self.target)

    def rank_rule(self) -> str:
        implied = (
            "fixed" if self.rate is not None else "evbmf" if self.weaken is not None else "auto"
        )
        return self.ranks or implied


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")
