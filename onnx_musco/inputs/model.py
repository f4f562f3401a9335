"""A model that has been read, simplified and shown to run on its data."""

import logging
from dataclasses import dataclass
from functools import cached_property

from onnx_musco.data.dataset import Dataset
from onnx_musco.data.spec import InputSpec, input_specs
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.graph import records
from onnx_musco.graph.load import ModelLike, Source, load
from onnx_musco.graph.network import Network
from onnx_musco.graph.normalize import normalize, split_gemm_addends
from onnx_musco.graph.simplify import simplify
from onnx_musco.inputs.agreement import agree
from onnx_musco.inputs.options import InputOptions
from onnx_musco.runtime.noise import warn_of_noise
from onnx_musco.runtime.providers import CPU, Device
from onnx_musco.runtime.session import Model, RuntimeFailure, Session

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LoadedModel:
    source: Source
    network: Network
    specs: list[InputSpec]
    session: Session

    @staticmethod
    def open(model: ModelLike, options: InputOptions) -> "LoadedModel":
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
        warn_of_noise(network)
        return LoadedModel(source, network, specs, session)

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def as_given(self) -> Model:
        return self.source.runnable

    @cached_property
    def exact_session(self) -> Session:
        """For checks at float32's precision: a GPU's kernels round differently for each shape."""
        on_cpu = self.session.device.provider == CPU
        return self.session if on_cpu else Session(self.network, Device())

    def simplified(self, data: Dataset) -> Network:
        """Chains are left as they were written, so that they are found again."""
        simple = None if self.network.metadata(records.KEY) else simplify(self.network)
        if simple is None or not self.agrees_with(simple, data):
            simple = self.network
        return split_gemm_addends(simple).pruned()

    def require_alike(self, other: "LoadedModel") -> None:
        for side, mine, theirs in (
            ("inputs", [spec.name for spec in self.specs], [spec.name for spec in other.specs]),
            ("outputs", self.network.output_names, other.network.output_names),
        ):
            if set(mine) != set(theirs):
                raise InputError(
                    f"{other.label} has the {side} {theirs}, but {self.label} has "
                    f"{mine}; give a model and its own original"
                )

    def agrees_with(self, other: Network, data: Dataset) -> bool:
        try:
            session = Session(other, Device())
            for batch in data[:3].batches(2):
                wanted, got = self.exact_session.run(batch.feed), session.run(batch.feed)
                if not agree(self.network, batch.feed, wanted, got):
                    warn("constants and batch norm are not folded, since that changed the outputs")
                    return False
        except (RuntimeFailure, KeyError) as error:
            logger.info("not simplified: %s", error)
            return False
        return True
