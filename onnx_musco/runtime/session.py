"""ONNX Runtime sessions that run where they were asked to."""

import contextlib
import io
import mmap
import tempfile
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from onnx import NodeProto, TensorProto
from onnxruntime import GraphOptimizationLevel, OrtValue, SessionOptions

from onnx_musco.arrays import Array, Feed
from onnx_musco.errors import MuscoError, first_line
from onnx_musco.graph.network import Network
from onnx_musco.runtime.noise import with_fixed_noise
from onnx_musco.runtime.providers import CPU, CUDA, TENSORRT, Device
from onnx_musco.runtime.resources import Neighbours

Model = Network | Path
_MAX_BYTES_IN_MEMORY = 2**28
# Shapes are inferred from the values of smaller weights, before the others have arrived.
_SMALLEST_HANDED_OVER = 2048
_ONLY_FATAL = 4
_neighbours = Neighbours()

# Providers, and the sessions that other libraries open, log to stderr through this logger.
onnxruntime.set_default_logger_severity(_ONLY_FATAL)


class RuntimeFailure(MuscoError):
    """The runtime could not load or run a graph."""


@contextlib.contextmanager
def runtime_errors() -> Iterator[None]:
    try:
        yield
    except (MuscoError, OSError, MemoryError):
        raise
    except Exception as error:  # The runtimes' error types share no base.
        raise RuntimeFailure(first_line(error)) from error


@contextlib.contextmanager
def loadable(model: Model) -> Iterator[bytes | str]:
    if isinstance(model, Path):
        yield str(model)
    elif model.weight_bytes <= _MAX_BYTES_IN_MEMORY:
        yield model.to_proto().SerializeToString()
    else:
        with tempfile.TemporaryDirectory(
            prefix="onnx-musco-", ignore_cleanup_errors=True
        ) as folder:
            yield str(model.write(Path(folder) / "model.onnx", external=True)[-1])


@contextlib.contextmanager
def _handed_over(model: Model, options: SessionOptions) -> Iterator[bytes | str]:
    """As `loadable`, with the large weights in `options`: serializing makes three more copies."""
    if isinstance(model, Path) or model.weight_bytes > _MAX_BYTES_IN_MEMORY:
        with loadable(model) as source:
            yield source
        return
    large = {
        name: to_device(weight, "cpu")
        for name, weight in model.constants.items()
        if weight.size >= _SMALLEST_HANDED_OVER
        and weight.dtype in (np.float32, np.float16, np.int8, np.uint8)
        and name in model.readers
    }
    light = model.with_weights_as_inputs(large)
    # Before IR 4, a weight has to be an input too; since, that would keep it from being folded.
    proto = (
        light if model.shell.ir_version < 4 else replace(light, inputs=model.inputs)
    ).to_proto()
    for name, value in large.items():
        proto.graph.initializer.add(
            name=name,
            dims=value.shape(),
            data_type=value.element_type(),
            data_location=TensorProto.EXTERNAL,
            external_data=[{"key": "location", "value": "options"}],
        )
    options.add_external_initializers(list(large), list(large.values()))
    yield proto.SerializeToString()


class Session:
    def __init__(
        self,
        model: Model,
        device: Device,
        optimize: bool = True,
        trace: Path | None = None,
        arena: bool = True,
        timed: bool = False,
    ) -> None:
        """With `trace`, ONNX Runtime writes a profile under that prefix.

        An `arena` is faster for repeated runs, but never gives its memory back. A session that is
        `timed` has the settings that users have by default. Any other computes in full float32,
        and draws the same noise in every run.
        """
        options = SessionOptions()
        options.intra_op_num_threads = device.threads
        options.log_severity_level = _ONLY_FATAL
        options.enable_cpu_mem_arena = arena
        # A memory pattern sets aside a second copy of all that the first run needed.
        options.enable_mem_pattern = timed

        # Threads spin within a run, as by default, but leave the cores free after it.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        if not timed and _neighbours.crowd(device.threads):
            options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        if not timed and isinstance(model, Network):
            model = with_fixed_noise(model)
        # TF32 keeps 10 bits, so its error would be taken for the model's, and spoil statistics.
        wanted = {} if timed else {CUDA: {"use_tf32": "0"}}
        # TensorRT 10 refuses a QDQ graph without this, and any other needs calibrating with it.
        if device.provider == TENSORRT and _is_quantized(model):
            wanted[TENSORRT] = {"trt_int8_enable": "True"}
        settings = [wanted.get(provider, {}) for provider in device.providers]
        if not optimize:
            options.graph_optimization_level = GraphOptimizationLevel.ORT_DISABLE_ALL
        if trace:
            options.enable_profiling, options.profile_file_prefix = True, str(trace)
        # The Python wrapper prints why it falls back to the CPU.
        printed = io.StringIO()
        with (
            runtime_errors(),
            _handed_over(model, options) as source,
            contextlib.redirect_stdout(printed),
        ):
            if device.memory == "cuda":
                onnxruntime.preload_dlls()
            self.inner = onnxruntime.InferenceSession(source, options, device.providers, settings)
        if device.provider != CPU and device.provider not in self.inner.get_providers():
            said = textwrap.shorten(printed.getvalue().replace("*", ""), 400, placeholder="...")
            cause = f" ({said})" if said else ""
            raise device.unusable(f"did not start{cause}, and the model would have run on the CPU")
        self.inner.disable_fallback()
        # The wrapper keeps this copy of the weights only for a fallback.
        self.inner._model_bytes = None
        self.device = device
        self.inputs = {value.name for value in self.inner.get_inputs()}
        self.inputs |= {value.name for value in self.inner.get_overridable_initializers()}
        self.outputs: list[str] = [value.name for value in self.inner.get_outputs()]

    def run(self, feed: Mapping[str, Any]) -> dict[str, Any]:
        """Entries of `feed` that the model does not take are ignored."""
        with runtime_errors():
            return dict(zip(self.outputs, self.inner.run(self.outputs, self._taken(feed))))

    def run_on_device(self, feed: Mapping[str, OrtValue]) -> dict[str, OrtValue]:
        """As `run`, with nothing copied to or from the device."""
        with runtime_errors():
            binding = self.inner.io_binding()
            for name, value in self._taken(feed).items():
                binding.bind_ortvalue_input(name, value)
            for name in self.outputs:
                binding.bind_output(name, self.device.memory)
            binding.synchronize_inputs()
            self.inner.run_with_iobinding(binding)
            binding.synchronize_outputs()
            # The outputs keep the binding alive; it must not keep the step before alive too.
            binding.clear_binding_inputs()
            return dict(zip(self.outputs, binding.get_outputs()))

    def repeater(self, feed: Feed) -> Callable[[], object]:
        """A call that runs the model once, and returns when the device has finished."""
        taken = self._taken(feed)
        if self.device.memory == "cpu":
            return lambda: self.inner.run(None, taken)
        return self.bound_repeater(taken)

    def bound_repeater(self, feed: Feed) -> Callable[[], object]:
        values = {name: to_device(array, self.device.memory) for name, array in feed.items()}
        return lambda: self.run_on_device(values)

    def _taken(self, feed: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in feed.items() if name in self.inputs}


def _is_quantized(model: Model) -> bool:
    if isinstance(model, Network):
        return any(node.op_type == "DequantizeLinear" for node in model.nodes)
    # Parsing the file would copy all of its weights, so the field's own bytes are looked for.
    with model.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(NodeProto(op_type="DequantizeLinear").SerializeToString()) >= 0


def to_device(array: Array, memory: str) -> OrtValue:
    return OrtValue.ortvalue_from_numpy(np.asarray(array, order="C"), memory, 0)


def to_host(value: OrtValue) -> Array:
    """A copy: on the CPU, the runtime's own array is a view that does not keep its memory alive."""
    return np.array(value.numpy())
