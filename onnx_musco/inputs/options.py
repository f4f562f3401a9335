"""The settings of a run, checked before any work starts."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

from onnx_musco.algebra.methods import DECOMPOSITIONS
from onnx_musco.arrays import Shape
from onnx_musco.data.pixels import Preprocessing
from onnx_musco.errors import InputError
from onnx_musco.runtime.cluster import LOCAL, host_and_port
from onnx_musco.runtime.providers import Device
from onnx_musco.tasks.metric_command import command_words
from onnx_musco.tasks.recognize import TASKS

MEASURES = ("macs", "params", "latency", "size")

_BYTES = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600}
Self = TypeVar("Self", bound="InputOptions")


class Panel(Enum):
    """The groups of options in `--help`, in their order."""

    MAIN = "Main options"
    OUTPUT = "Output"
    GOAL = "Goal and techniques"
    SAMPLES = "Reading the samples"
    TASK = "Task and score"
    TIMING = "Timing"
    TRAINING = "Fine-tuning by distillation"
    RANKS = "Low-rank factorization"
    RUN = "Running"


def _option(
    panel: Panel,
    help: str,
    default: Any = None,
    among: Sequence[str] = (),
    least: int | None = None,
) -> Any:
    """The one declaration of an option, for the API and the command line alike.

    Its value must be `among` those names, or a whole number from `least`.
    """
    metadata = {"panel": panel, "help": help, "among": among, "least": least}
    if default == {}:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


_main, _goal = partial(_option, Panel.MAIN), partial(_option, Panel.GOAL)
_samples, _task = partial(_option, Panel.SAMPLES), partial(_option, Panel.TASK)
_timing, _training = partial(_option, Panel.TIMING), partial(_option, Panel.TRAINING)
_ranks, _run = partial(_option, Panel.RANKS), partial(_option, Panel.RUN)


@dataclass(frozen=True)
class Target:
    measure: str
    cut: float
    size: str = ""
    """As the user wrote it, if the cut was worked out from a size."""

    def __str__(self) -> str:
        return f"{self.measure}={self.size or format(self.cut, 'g')}".replace("inf", "max")

    @staticmethod
    def parse(text: str, file_bytes: int | None = None) -> "Target":
        """A size has its cut only once the original's `file_bytes` are known."""
        sized = re.fullmatch(r"size=((\d+\.?\d*|\.\d+)([A-Za-z]+))", str(text).replace(" ", ""))
        if sized and (most := float(sized[2]) * _BYTES.get(sized[3].lower(), 0)):
            if file_bytes is not None and file_bytes <= most:
                raise InputError(
                    f"the model's {file_bytes:,} bytes are within --target {text} already"
                )
            return Target("size", (file_bytes or 0) / most, sized[1])
        if str(text).replace(" ", "") == "latency=max":
            return Target("latency", math.inf)
        found = re.fullmatch(r"\s*(\w+)\s*=\s*(\d+\.?\d*|\.\d+)[x×]?\s*", str(text))
        if not found or found[1] not in MEASURES:
            raise InputError(
                f"--target {text} is not understood; "
                "write macs=2, params=4, size=8, size=20MB, latency=2 or latency=max"
            )
        if float(found[2]) <= 1:
            raise InputError(f"--target {text} must be above 1: {found[1]}=2 asks for half")
        return Target(found[1], float(found[2]))


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """What every command needs to feed and run a model."""

    preprocess: str | None = _samples(
        "Scale pixels as imagenet, unit (0 to 1), signed (-1 to 1) or raw (0 to 255). "
        "Default: by the model, or imagenet."
    )
    mean: Sequence[float] | None = _samples("Subtract this from pixels: 0.5, or 0.485,0.456,0.406.")
    std: Sequence[float] | None = _samples("Then divide them by this.")
    resize: str | None = _samples(
        "Bring images to size by crop, letterbox, stretch or window. Default: by the model."
    )
    bgr: bool = _samples("Feed the channels as blue, green, red.", False)
    tokenizer: str | Path | None = _samples(
        "Tokenize texts with this file. Default: tokenizer.json beside the model."
    )
    input_shape: Mapping[str, Shape] = _samples(
        "Fix the size of an input with dynamic axes: NAME=1x3x224x224. Repeatable.", {}
    )
    task: str = _task(
        f"Say what the model does, which sets its score: auto (default), {', '.join(TASKS)}.",
        "auto",
        ("auto", *TASKS),
    )
    task_output: Sequence[str] | str = _task("Score only this output. Repeatable.", ())
    val_labels: Sequence[Path | str] | Path | str | None = _task(
        "Take labels from COCO JSON, YOLO text, masks, target images or a table. "
        "Give one for each --val-data."
    )
    metric_command: str | None = _task(
        "Score {model} with your own command, which prints a number (higher is better) or writes "
        "one for each sample to {scores}."
    )
    metric_timeout: int | None = _task(
        "Give each call of it this many seconds. Default: by the first call's time.", least=1
    )
    provider: str = _timing("Run on cpu (default), cuda, tensorrt, openvino or another.", "cpu")
    threads: int | None = _timing(
        "Time on this many threads. Default: the physical cores.", least=1
    )
    cores: int | None = _run("Use at most this many cores for all work but timing.", least=1)
    batch: int = _timing("Time with this batch size. Default: 1.", 1, least=1)
    seed: int = _run("Seed all that is random. Default: 0.", 0, least=0)

    @classmethod
    def of(cls: type[Self], given: Mapping[str, Any]) -> Self:
        """None stands for the default."""
        known = [option.name for option in fields(cls)]
        if unknown := sorted(given.keys() - set(known)):
            raise InputError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for option in fields(self):
            name, value = flag(option.name), getattr(self, option.name)
            among, least = option.metadata["among"], option.metadata["least"]
            if among and value not in (None, *among):
                raise InputError(f"unknown {name} {value!r}; choose from {', '.join(among)}")
            if None not in (least, value) and not (hasattr(value, "__index__") and value >= least):
                raise InputError(f"{name} must be a whole number from {least}, not {value}")
        self.preprocessing()
        self.device()
        if self.metric_command is not None:
            command_words(self.metric_command)
        elif self.metric_timeout:
            raise InputError("--metric-timeout belongs to --metric-command; add that, or drop it")

    def label_paths(self) -> list[Path | str]:
        """In the order of the sets that they belong to."""
        given = self.val_labels or []
        return list(given) if isinstance(given, list | tuple) else [cast(Path | str, given)]

    def preprocessing(self) -> Preprocessing:
        return Preprocessing(self.preprocess, self.mean, self.std, self.resize, self.bgr)

    def device(self) -> Device:
        return Device.named(self.provider, self.threads)


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(InputOptions):
    epochs: int | None = _training(
        "Train the result to imitate the original for this many passes over --data; 0 for none. "
        "Default: up to 3.",
        least=0,
    )
    train_time: str | float | None = _training("Train for this long in all: 90s, 10m or 1h30m.")
    label_weight: float = _training("Add this much cross-entropy on --data's labels.", 0.0)
    backend: str = _training("Compute gradients with ort (default) or ort-training.", "ort")
    workdir: Path | str | None = _run("Keep checkpoints in this folder.")
    resume: bool = _run("Go on from the checkpoint in --workdir.", False)
    ray: str | None = _run("Share the work on a Ray cluster: local, or its head's HOST:PORT.")
    workers: int | None = _run(
        "Start this many Ray workers. Default: one a node, or for local one a core.", least=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.train_seconds()
        if not 0 <= self.label_weight < math.inf:
            raise InputError(f"--label-weight must be 0 or more, not {self.label_weight}")
        if self.resume and self.workdir is None:
            raise InputError("--resume needs the --workdir of the run to go on with")
        if self.workers and not self.ray:
            raise InputError("--workers belongs to --ray; add --ray local, or drop it")
        if self.ray not in (None, LOCAL):
            host_and_port(str(self.ray))

    def train_seconds(self) -> float | None:
        return _seconds("--train-time", self.train_time)


@dataclass(frozen=True, kw_only=True)
class Options(TrainingOptions):
    target: str | None = _main(
        "Say what to gain. latency=max is the fastest model within --max-drop, latency=2 twice "
        "the speed, size=20MB or size=8 a smaller file, macs=2 half the multiply-accumulates, "
        "and params=4 a quarter of the parameters."
    )
    max_drop: float | None = _main(
        "Lose at most this many points of the task's score, such as top-1 accuracy or mAP. "
        "It wins over --target."
    )
    confidence: float | None = _goal(
        "Make --max-drop hold this surely on fresh samples. Default: 0.9; 0.5 trusts the estimate."
    )
    time: str | float | None = _goal(
        "Plan the run to take this long, and train with what is to spare: 2m or 1h30m. "
        "A first model is always finished."
    )
    reduce: str | None = _goal(
        "Use all (default), none, or a list of: ranks (low-rank factorization), widths (pruning "
        "of neurons, heads and channels), blocks (pruning of residual blocks), tables (product "
        "quantization of embeddings), resolution (a smaller image inside), tokens (token "
        "merging) and rewrites (exact graph rewrites)."
    )
    ranks: str | None = _ranks(
        "Choose ranks by one budget for all layers (auto, the default), by a Bayesian estimate "
        "(evbmf), or by the same cut for each layer (fixed).",
        among=("auto", "evbmf", "fixed"),
    )
    weaken: float | None = _ranks(
        "With evbmf, go this share of the way to its rank in each round. Default: 0.7."
    )
    rate: float | None = _ranks(
        "With fixed, make each layer this many times smaller in each round. Default: 1.4."
    )
    method: str = _ranks(
        f"Decompose convolutions by auto (default), {', '.join(DECOMPOSITIONS)}.",
        "auto",
        ("auto", *DECOMPOSITIONS),
    )
    fit: str = _ranks(
        "Match each layer's outputs on the samples (data, the default), or its weights.",
        "data",
        ("data", "weights"),
    )
    steps: int | None = _ranks("Factorize and fine-tune in this many rounds.", least=1)
    layer_groups: int = _ranks("Split each round into this many groups of layers.", 1, least=1)
    align: int = _ranks("Keep ranks and widths multiples of this. Default: 16.", 16, least=1)
    include: Sequence[str] | str = _goal(
        "Factorize and prune only layers that match this glob. Repeatable.", ()
    )
    exclude: Sequence[str] | str = _goal(
        "Do not factorize or prune layers that match this glob. Repeatable.", ()
    )
    plan: Path | str | Mapping[str, Any] | None = _goal(
        "Replay the recipe in this JSON report or plan, with no search."
    )
    quantize: str | None = _main(
        "Add post-training quantization to INT8: auto where it is faster and within the limit, "
        "or int8 always.",
        among=("int8", "auto"),
    )
    quantize_for: str = _goal(
        "Quantize for any-cpu (default), or for this-cpu: more exact here, but it may be wrong "
        "on another.",
        "any-cpu",
        ("any-cpu", "this-cpu"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.measure() == "size" and not self.quantize:
            object.__setattr__(self, "quantize", "auto")
        if self.max_drop is not None and not 0 <= self.max_drop < math.inf:
            raise InputError(f"--max-drop must be 0 or more points, not {self.max_drop}")
        if self.confidence is not None and not 0.5 <= self.confidence < 1:
            raise InputError(
                f"--confidence must be from 0.5 to below 1, not {self.confidence}: 0.9 is 90%"
            )
        if self.confidence is not None and self.max_drop is None:
            raise InputError("--confidence belongs to --max-drop; add that, or drop it")
        if self.run_seconds() == 0:
            raise InputError("--time must be above 0; write 90s, 10m or 1h30m")
        if self.time is not None and self.train_time is not None:
            raise InputError("--time plans the fine-tuning too; drop --train-time")
        if self.rate is not None and not 1 < self.rate < math.inf:
            raise InputError(f"--rate must be above 1, not {self.rate}: 2 halves each layer")
        if self.weaken is not None and not 0 < self.weaken <= 1:
            raise InputError(f"--weaken must be above 0 and at most 1, not {self.weaken}")
        for name, rule in (("rate", "fixed"), ("weaken", "evbmf")):
            if getattr(self, name) is not None and self.rank_rule() != rule:
                raise InputError(f"--{name} belongs to --ranks {rule}; drop one of them")
        if self.quantize_for != "any-cpu" and not self.quantize:
            raise InputError("--quantize-for belongs to --quantize; add that, or drop it")
        if (self.goal() or self.rank_rule() != "auto") and self.plan is not None:
            raise InputError("--plan gives the ranks itself; drop --target and --ranks")
        goal = self.goal()
        if goal and goal.cut == math.inf and self.rank_rule() != "auto" and self.max_drop is None:
            raise InputError(
                "--target latency=max needs --max-drop under the paper's rules; add it"
            )
        if self.reductions() <= {"tokens", "resolution"} and self.counts_weights():
            raise InputError(
                f"--reduce {self.reduce} saves no parameters; use --target macs or latency"
            )
        if self.reductions() != {"ranks"} and (self.rank_rule() != "auto" or self.fit != "data"):
            raise InputError(f"--reduce {self.reduce} needs --ranks auto and --fit data; drop one")
        if self.reduce and self.plan is not None:
            raise InputError("--plan says itself what is reduced; drop --reduce")
        if len(self.reductions()) > 1 and self.reductions() & {"all", "none"}:
            raise InputError(f"--reduce {self.reduce} mixes all or none with others; drop one")
        if self.asks_for("none") and not self.quantize:
            raise InputError("--reduce none leaves nothing to do; add --quantize, or drop it")

    def run_seconds(self) -> float | None:
        return _seconds("--time", self.time)

    def reductions(self) -> set[str]:
        """The names in `--reduce`. Options that are about ranks make the default ranks alone."""
        if self.reduce is not None:
            return {name.strip() for name in str(self.reduce).split(",")}
        papers = self.rank_rule() != "auto" or self.fit != "data" or self.method != "auto"
        stepwise = (self.steps or 1) > 1 or self.layer_groups > 1
        return {"ranks" if papers or stepwise else "all"}

    def asks_for(self, reduction: str) -> bool:
        return self.reduce is not None and reduction in self.reductions()

    def reduces(self, reduction: str) -> bool:
        """Whether the search is free to use the technique of that name."""
        return self.plan is None and not self.reductions().isdisjoint(["all", reduction])

    def leaves_out(self, reduction: str) -> bool:
        """Whether `--reduce` rules the technique of that name out. A plan may use any."""
        return self.plan is None and not self.reduces(reduction)

    def dictates(self) -> bool:
        """Whether the options say what is fitted, so that the search does not."""
        return self.plan is not None or self.rank_rule() != "auto" or self.asks_for("none")

    def chain_method(self) -> str:
        """The decomposition for k×k kernels, which is `auto` only if the search chooses it."""
        by_rule = {"auto": "auto", "evbmf": "tucker2", "fixed": "cp3"}
        return by_rule[self.rank_rule()] if self.method == "auto" else self.method

    def measure(self) -> str:
        return goal.measure if (goal := self.goal()) else "macs"

    def counts_weights(self) -> bool:
        return self.measure() in ("params", "size")

    def goal(self, file_bytes: int | None = None) -> Target | None:
        return None if self.target is None else Target.parse(self.target, file_bytes)

    def rank_rule(self) -> str:
        implied = (
            "fixed" if self.rate is not None else "evbmf" if self.weaken is not None else "auto"
        )
        return self.ranks or implied


def _seconds(name: str, duration: str | float | None) -> float | None:
    if duration is None:
        return None
    text, part = str(duration).replace(" ", ""), r"(\d+(?:\.\d+)?)([smh]|$)"
    if not re.fullmatch(f"(?:{part})+", text):
        raise InputError(f"{name} {text} is not understood; write 90s, 10m or 1h30m")
    return sum(float(amount) * _SECONDS[unit] for amount, unit in re.findall(part, text))


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")
