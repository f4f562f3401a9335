"""The parts that `compress` and `finetune` both need, built and checked before the long work."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.invocation import Arguments
from onnx_musco.commands.shared import own_metric
from onnx_musco.data.dataset import Dataset
from onnx_musco.data.sources import each_set, same_data
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.graph.network import Network
from onnx_musco.inputs.meaning import find_task, for_task, with_label_paths
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import TrainingOptions
from onnx_musco.inputs.reference import Reference
from onnx_musco.inputs.samples import deployment_feed, open_samples
from onnx_musco.inputs.split import split_samples
from onnx_musco.recipe.old_checkpoints import resumed_version
from onnx_musco.runtime.deployment import Deployment
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.providers import Device
from onnx_musco.tasks.evidence import Evidence
from onnx_musco.tasks.scorer import Scorer
from onnx_musco.tasks.view import View
from onnx_musco.techniques.tokens.single import without_unread_tokens
from onnx_musco.train.tuner import require_backend

# The calibration statistics and the predicted damages do not depend on these.
_GOAL_OPTIONS = (
    *("labels", "val_labels"),
    *("target", "max_drop", "confidence", "quantize", "quantize_for", "reduce"),
    *("metric", "metric_command", "steps", "layer_groups"),
    *("time", "epochs", "train_time", "label_weight", "backend", "provider", "threads", "batch"),
)
_STAND_INS = {
    "generated": "only generated images, which flatter any score taken on them",
    "noise": "and they are not images, so only weights are fitted, "
    "and any score on random noise says little",
}


@dataclass(frozen=True)
class Setup:
    """`data` is all of `--data`. There is a scorer for each set of samples that is scored."""

    model: LoadedModel
    given: Arguments
    options: TrainingOptions
    reference: Reference
    deployment: Deployment
    scorers: Sequence[Scorer]
    data: Dataset
    evidence: Evidence


def set_up(
    model: LoadedModel,
    given: Arguments,
    options: TrainingOptions,
    scratch: Path,
    rewrite: bool = True,
    opened: Dataset | None = None,
) -> Setup:
    """With `rewrite`, what no output depends on is taken out first. `opened` is `given.data`."""
    require_backend(options)
    resumed = resumed_version(options)
    sets = each_set(given.val_data)
    metric = own_metric(given.metric, options, model, len(sets))
    data = opened or open_samples(model, given.data, options, scratch, "train", resumed)
    given_sets = [
        None
        if same_data(given.data, each)
        else open_samples(model, each, options, scratch, "val", resumed)
        for each in sets
    ]
    if None in given_sets:
        warn("--val-data is the same as --data, so only a held-out part of it is scored")
    network = model.simplified(data)
    labelled = (each for each in (data, *given_sets) if each and each.labels is not None)
    task, evidence = find_task(network, next(labelled, data), options)
    paired = list(with_label_paths(given_sets or [None], options))
    own_labels = [labels for each, labels in paired if each is None]
    data = for_task(data, task, next(iter(own_labels), None), bool(own_labels))
    given_sets = [each and for_task(each, task, labels) for each, labels in paired]
    if options.label_weight and data.labels is None:
        raise InputError("--label-weight needs a classifier and labels in --data; drop it")
    fitted, held_out, scored = split_samples(data, given_sets, options.seed, task.query_of)
    sample = fitted.sample(0)
    device = Device() if options.ray else options.device().for_work()
    deployment = Deployment(
        model.as_given, options.device(), deployment_feed(model, fitted, options.batch)
    )
    view, tensors = View(task, evidence), probe(network, sample)
    lean = without_unread_tokens(network, tensors) if rewrite else network
    if lean is not network and not model.agrees_with(lean, data):
        lean = network
    lean_tensors = tensors if lean is network else probe(lean, sample)
    reference = Reference(
        lean, lean_tensors, network, tensors, task, view, fitted, held_out, device, options.seed
    )
    scorers = [Scorer(task, evidence, s, device, metric, model.source.network) for s in scored]
    return Setup(model, given, options, reference, deployment, scorers, data, evidence)


def give_warnings(setup: Setup) -> None:
    """What the user should know before the long work, once nothing more can be refused."""
    network, kind = setup.reference.network, setup.data.kind
    if kind in _STAND_INS:
        warn(f"no real inputs were fitted on, {_STAND_INS[kind]}; --data does much better")
    if len(network.inputs) < len(setup.model.source.network.inputs):
        warn(
            "weights that were listed as inputs become constants; that alone gives "
            f"{setup.deployment.speedup(network):.2f}× the speed, "
            "which is part of the speed-up reported"
        )
    for scorer in setup.scorers:
        scorer.original  # noqa: B018 - scoring it warns of any doubt about the labels


def open_checkpoint(setup: Setup, *students: Network) -> Checkpoint:
    options, networks = setup.options, [setup.model.network, *students]
    if options.workdir is None:
        return Checkpoint()
    identity: dict[str, Any] = {
        "model": list(map(_digest, networks)),
        "data": [
            each.fingerprint() if each.kind == "real" else each.kind
            for each in (setup.data, *(scorer.data for scorer in setup.scorers))
        ],
        "metric": bool(setup.given.metric or options.metric_command),
        "opset": [network.opset for network in networks],
        "labels": [scorer.data.truth_fingerprint() for scorer in setup.scorers],
        "pooling or list of classes": [setup.data.pooling, setup.evidence.class_names],
    }
    # The data's fingerprint covers what the model states; older checkpoints have "crop" here.
    settings = asdict(options) | {"resize": options.resize or "crop"}
    if isinstance(plan := settings.get("plan"), str | Path):
        settings["plan"] = hashlib.sha256(Path(plan).read_bytes()).hexdigest()
    free_to_change = ("workdir", "resume", "cores", "ray", "workers", "metric_timeout")
    identity |= {key: value for key, value in settings.items() if key not in free_to_change}
    return Checkpoint.open(Path(options.workdir), identity, options.resume, _GOAL_OPTIONS)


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
