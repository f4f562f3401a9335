"""Samples that the model has been shown to run on."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_musco.arrays import Array, Feed, as_array, cropped_or_repeated
from onnx_musco.data.dataset import Dataset, Rows, stack
from onnx_musco.data.generated import Noise, generated_dataset
from onnx_musco.data.model_notes import ModelNotes
from onnx_musco.data.pixels import channel_axis
from onnx_musco.data.sources import DataLike, open_dataset
from onnx_musco.data.spec import InputSpec, spell
from onnx_musco.data.tables import TableSamples
from onnx_musco.data.text.settings import pooling
from onnx_musco.errors import InputError
from onnx_musco.events import track, warn
from onnx_musco.inputs.agreement import agree, nearly_equal
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import InputOptions
from onnx_musco.runtime.session import RuntimeFailure, Session

_COMPARED = 12
_ZEROS = "zeros"


def open_samples(
    model: LoadedModel,
    data: DataLike,
    options: InputOptions,
    scratch: Path,
    split: str = "train",
    resumed: int | None = None,
) -> Dataset:
    """Generated samples, if `data` is None. `split` is the part of a data.yaml to take.

    They are prepared as they were for a checkpoint of the format version `resumed`.
    """
    preprocessing = replace(options.preprocessing(), literal=resumed == 1)
    notes = replace(_notes(model, options), resumes_v2=resumed in (1, 2))
    if data is None:
        dataset = generated_dataset(model.specs, preprocessing, options.seed, notes)
    else:
        dataset = open_dataset(data, model.specs, preprocessing, scratch, notes, split)
        _warn_if_alike(dataset)
    if isinstance(dataset.source.unwrapped(), TableSamples):
        dataset = replace(dataset, pooling=pooling(notes, ()))
    first_of_shape = {dataset.source.shapes(i): i for i in reversed(range(len(dataset)))}
    by_size = sorted(first_of_shape, key=lambda shapes: sum(map(math.prod, shapes)))
    for shapes in {by_size[0], by_size[-1]}:
        _require_runs(model, dataset, first_of_shape[shapes])
    if dataset.source.unwrapped().holds_infinity:
        _require_infinities_vanish(model, dataset)
    dataset = replace(_stacked_if_possible(model, dataset), notes=notes)
    if apart := dataset.apart:
        apart = replace(apart, stackable=dataset.stackable, notes=notes)
    return replace(dataset, apart=apart)


def deployment_feed(model: LoadedModel, data: Dataset, batch: int) -> Feed:
    """A sample of the usual size, or of that in `--input-shape`, `batch` times."""
    sizes = [sum(map(math.prod, data.source.shapes(index))) for index in data.indices]
    sample = data.sample(sizes.index(sorted(sizes)[len(sizes) // 2]))
    sample = _in_given_shape(sample, model.specs)
    if batch > 1 and not data.stackable:
        rows = {len(array) for array in sample.values() if array.ndim}
        if rows != {batch}:
            raise InputError(
                f"--batch {batch} needs a dynamic batch axis, which {model.label} lacks"
            )
        return sample
    return stack([sample] * batch)


def _in_given_shape(sample: Feed, specs: Sequence[InputSpec]) -> Feed:
    """A dynamic axis of another input changes too if it was as long, as a mask's is."""
    changes = {
        (axis, old): new
        for spec in specs
        if spec.declared and spec.shape
        for axis, (old, new) in enumerate(zip(sample[spec.name].shape, spec.shape))
        if new not in (None, old)
    }

    def resized(spec: InputSpec) -> Array:
        array = sample[spec.name]
        sizes = enumerate(zip(array.shape, spec.shape or (None,) * array.ndim))
        shape = (changes.get((i, old), old) if new is None else new for i, (old, new) in sizes)
        return cropped_or_repeated(array, tuple(shape))

    return {spec.name: resized(spec) for spec in specs} if changes else sample


def _notes(model: LoadedModel, options: InputOptions) -> ModelNotes:
    return ModelNotes(
        path=next(iter(model.source.files), None),
        metadata={entry.key: entry.value for entry in model.source.network.shell.metadata_props},
        tokenizer=None if options.tokenizer is None else Path(options.tokenizer),
        runs=lambda feed: _outputs(model.session, feed) is not None,
        batch=_fixed_batch(model),
    )


def _outputs(session: Session, feed: Feed) -> dict[str, Any] | None:
    """None if the model does not run on the feed."""
    try:
        return session.run(feed)
    except RuntimeFailure:
        return None


def _fixed_batch(model: LoadedModel) -> int:
    """A fixed first axis is a batch axis in images, and where rows do not affect each other."""
    shapes = [spec.shape for spec in model.specs if spec.shape is not None]
    size = next((shape[0] for shape in shapes if len(shape) > 1), None) or 1
    if size == 1 or channel_axis(model.specs):
        return size
    if len(shapes) < len(model.specs):
        return 1
    noise = Noise(model.specs, seed=0, batch=size)
    first, other = noise.read(0), noise.read(1)
    mixed = {
        name: np.concatenate([array[:1], other[name][1:]]) if array.shape[:1] == (size,) else array
        for name, array in first.items()
    }
    wanted, got = _outputs(model.session, first), _outputs(model.session, mixed)
    if wanted is None or got is None:
        return 1
    pairs = [(as_array(wanted[name]), as_array(got[name])) for name in wanted]
    apart = all(a.shape[:1] == (size,) and nearly_equal(a[:1], b[:1]) for a, b in pairs)
    return size if apart else 1


def _warn_if_alike(dataset: Dataset) -> None:
    """Any cut is exact on one input, or on none."""
    feeds = (batch.feed.values() for batch in dataset.shuffled(0)[:_COMPARED].batches(1))
    keys = [
        _ZEROS if not any(map(np.any, feed)) else hash(tuple(a.tobytes() for a in feed))
        for feed in feeds
    ]
    ((commonest, count),) = Counter(keys).most_common(1)
    if count > max(0.75 * len(keys), 0 if commonest == _ZEROS else 1):
        warn(
            f"{'all' if count == len(dataset) else 'most'} of {dataset.description} are "
            f"{'all zeros' if commonest == _ZEROS else 'the same constant sample'}, "
            "so errors and scores on them say little; give real, varied samples"
        )


def _require_infinities_vanish(model: LoadedModel, dataset: Dataset) -> None:
    """As those of an attention mask do. Outputs may be masked with minus infinity themselves."""
    for position in track(range(len(dataset)), "Checking samples"):
        feed = dataset.sample(position)
        if infinite := [name for name, array in feed.items() if np.isinf(array).any()]:
            outputs = map(as_array, _require_runs(model, dataset, position).values())
            if any(value.dtype.kind == "f" and np.isposinf(value).any() for value in outputs):
                raise InputError(
                    f"input {infinite[0]!r} holds infinity in sample {position} of "
                    f"{dataset.description}, and so does the output; give finite values"
                )


def _require_runs(model: LoadedModel, dataset: Dataset, position: int) -> dict[str, Any]:
    feed = dataset.sample(position)
    found = ", ".join(f"{name} of {spell(array.shape)}" for name, array in feed.items())
    way_out = "check the data" if dataset.kind == "real" else "give --data or --input-shape"
    if infinite := [name for name, array in feed.items() if np.isinf(array).any()]:
        way_out = f"{infinite[0]!r} holds infinity in sample {position}, so give finite values"
    try:
        outputs = model.session.run(feed)
    except RuntimeFailure as error:
        raise InputError(f"{model.label} does not run on {found} ({error}); {way_out}") from error
    for name, value in outputs.items():
        if as_array(value).dtype.kind == "f" and np.isnan(as_array(value)).any():
            raise InputError(f"output {name!r} of {model.label} is NaN on {found}; {way_out}")
    return outputs


def _stacked_if_possible(model: LoadedModel, dataset: Dataset) -> Dataset:
    """A dynamic first axis is a batch axis only if rows do not affect each other."""
    first, second = dataset.sample(0), dataset.sample(1)
    if not all(spec.dynamic_batch and first[spec.name].ndim for spec in model.specs):
        return dataset
    sizes = [{s[0] for s in dataset.source.shapes(i)} or {1} for i in range(len(dataset))]
    if any(len(size) > 1 for size in sizes):
        return dataset
    if any(first[name].shape[1:] != second[name].shape[1:] for name in first):
        second = first
    both = stack([first, second])
    together = _outputs(model.exact_session, both)
    row = {name: array[:1] for name, array in both.items()}
    alone = _outputs(model.exact_session, row)
    if together is None or alone is None:
        return dataset
    rows = len(next(iter(both.values())))
    if not all(isinstance(v, np.ndarray) and v.shape[:1] == (rows,) for v in together.values()):
        return dataset
    if not agree(model.network, row, alone, {name: value[:1] for name, value in together.items()}):
        return dataset
    if max(map(max, sizes)) > 1:
        single = Rows(dataset.source)
        rows_apart = Dataset.of(
            single, f"{len(single)} rows of {dataset.description}", dataset.labels
        )
        dataset = replace(rows_apart, pooling=dataset.pooling)
    return replace(dataset, stackable=True)
