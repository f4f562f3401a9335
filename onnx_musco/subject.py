"""A model that has been read, simplified and shown to run on its data."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.data.dataset import NO_LABEL, Dataset, Rows, stack
from onnx_musco.data.generated import generated_dataset
from onnx_musco.data.sources import DataLike, open_dataset
from onnx_musco.data.spec import InputSpec, input_specs, spell
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.graph.load import ModelLike, Source, load
from onnx_musco.graph.network import Network
from onnx_musco.graph.normalize import normalize, split_gemm_addends
from onnx_musco.graph.records import read_records
from onnx_musco.graph.simplify import simplify
from onnx_musco.options import InputOptions
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.scoring import as_array, class_output
from onnx_musco.runtime.session import Model, RuntimeFailure, Session

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Subject:
    source: Source
    network: Network
    specs: list[InputSpec]
    session: Session
    options: InputOptions

    @staticmethod
    def open(model: ModelLike, options: InputOptions) -> "Subject":
        source = load(model)
        network = normalize(source.network)
        specs = input_specs(network, options.input_shape)
        try:
            session = Session(network, options.device().for_work())
        except RuntimeFailure as error:
            raise InputError(
                f"ONNX Runtime cannot load {source.label} ({error}); "
                "export it again, or upgrade onnxruntime"
            ) from error
        return Subject(source, network, specs, session, options)

    @property
    def as_given(self) -> Model:
        return self.source.files[0] if self.source.files else self.source.network

    def dataset(self, data: DataLike, scratch: Path) -> Dataset:
        """Generated samples, if `data` is None."""
        preprocessing = self.options.preprocessing()
        if data is None:
            dataset = generated_dataset(self.specs, preprocessing, self.options.seed)
        else:
            dataset = open_dataset(data, self.specs, preprocessing, scratch)
        first_of_shape = {dataset.source.shapes(i): i for i in reversed(range(len(dataset)))}
        by_size = sorted(first_of_shape, key=lambda shapes: sum(map(math.prod, shapes)))
        for shapes in {by_size[0], by_size[-1]}:
            self._require_runs(dataset, first_of_shape[shapes])
        return self._with_checked_labels(self._stacked_if_possible(dataset))

    def simplified(self, data: Dataset) -> Network:
        """Chains are left as they were written, so that they are found again."""
        simple = None if read_records(self.network) else simplify(self.network)
        if simple is None or not self._agrees(simple, data):
            simple = self.network
        return split_gemm_addends(simple).pruned()

    def require_alike(self, other: "Subject") -> None:
        for side, mine, theirs in (
            ("inputs", [spec.name for spec in self.specs], [spec.name for spec in other.specs]),
            ("outputs", self.network.output_names, other.network.output_names),
        ):
            if set(mine) != set(theirs):
                raise InputError(
                    f"{other.source.label} has the {side} {theirs}, but {self.source.label} has "
                    f"{mine}; give a model and its own original"
                )

    def deployment_feed(self, data: Dataset, batch: int) -> Feed:
        if batch > 1 and not data.stackable:
            rows = {len(array) for array in data.sample(0).values() if array.ndim}
            if rows != {batch}:
                raise InputError(
                    f"--batch {batch} needs a dynamic batch axis, which {self.source.label} lacks"
                )
            return data.sample(0)
        return stack([data.sample(0)] * batch)

    def _require_runs(self, dataset: Dataset, position: int) -> None:
        feed = dataset.sample(position)
        found = ", ".join(f"{name} of {spell(array.shape)}" for name, array in feed.items())
        way_out = "check the data" if dataset.kind == "real" else "give --data or --input-shape"
        try:
            outputs = self.session.run(feed)
        except RuntimeFailure as error:
            raise InputError(
                f"{self.source.label} does not run on {found} ({error}); {way_out}"
            ) from error
        for name, value in outputs.items():
            if as_array(value).dtype.kind == "f" and np.isnan(as_array(value)).any():
                raise InputError(
                    f"output {name!r} of {self.source.label} is NaN on {found}; {way_out}"
                )

    def _stacked_if_possible(self, dataset: Dataset) -> Dataset:
        """A dynamic first axis is a batch axis only if rows do not affect each other."""
        first, second = dataset.sample(0), dataset.sample(1)
        if not all(spec.dynamic_batch and first[spec.name].ndim for spec in self.specs):
            return dataset
        sizes = [{s[0] for s in dataset.source.shapes(i)} or {1} for i in range(len(dataset))]
        if any(len(size) > 1 for size in sizes):
            return dataset
        if any(first[name].shape[1:] != second[name].shape[1:] for name in first):
            second = first
        both = stack([first, second])
        try:
            together = self.session.run(both)
            alone = self.session.run({name: array[:1] for name, array in both.items()})
        except RuntimeFailure:
            return dataset
        rows = len(next(iter(both.values())))
        for name, value in together.items():
            if not (isinstance(value, np.ndarray) and value.shape[:1] == (rows,)):
                return dataset
            if not _close(alone[name], value[:1]):
                return dataset
        if max(map(max, sizes)) > 1:
            dataset = Dataset.of(Rows(dataset.source), dataset.description, dataset.labels)
        return replace(dataset, stackable=True)

    def _with_checked_labels(self, dataset: Dataset) -> Dataset:
        if dataset.labels is None:
            return dataset
        outputs = self.session.run(dataset.sample(0))
        name = class_output(self.network, outputs)
        classes = outputs[name][0].size if name else 0
        known, folders = dataset.labels[dataset.labels != NO_LABEL], dataset.class_folders
        numbered = all(map(str.isdecimal, folders))
        if not classes:
            problem = "the model has no output of class scores"
        elif folders and (known.max() >= classes if numbered else len(folders) != classes):
            problem = f"its {len(folders)} folders are not the model's {classes} classes"
        elif known.max() >= classes:
            shifted = known.min() >= 1 and known.max() == classes
            raise InputError(
                f"labels of {dataset.description} reach {known.max()}, out of range for the "
                f"model's classes 0 to {classes - 1}; "
                + ("they look shifted by one, so subtract 1" if shifted else "correct them")
            )
        else:
            return dataset
        warn(f"{dataset.description} count as unlabelled: {problem}")
        return replace(dataset, labels=None)

    def _agrees(self, other: Network, data: Dataset) -> bool:
        try:
            session = Session(other, Device())
            for batch in data[:3].batches(2):
                wanted, got = self.session.run(batch.feed), session.run(batch.feed)
                if not all(_close(as_array(wanted[name]), as_array(got[name])) for name in wanted):
                    logger.info("not simplified: the outputs changed")
                    return False
        except (RuntimeFailure, KeyError) as error:
            logger.info("not simplified: %s", error)
            return False
        return True


def _close(wanted: np.ndarray, got: np.ndarray) -> bool:
    if wanted.shape != got.shape or wanted.dtype.kind != "f":
        return np.array_equal(wanted, got)
    tolerance = 1e-2 if wanted.dtype == np.float16 else 1e-4
    scale = float(np.abs(wanted[np.isfinite(wanted)]).max(initial=0))
    return bool(np.allclose(got, wanted, rtol=0, atol=tolerance * scale, equal_nan=True))
