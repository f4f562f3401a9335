"""Where a model runs."""

from dataclasses import dataclass, field

import onnxruntime

from onnx_musco.errors import InputError
from onnx_musco.runtime.installation import reinstall_advice
from onnx_musco.runtime.resources import all_cores, working_cores

CPU = "CPUExecutionProvider"
CUDA = "CUDAExecutionProvider"
TENSORRT = "TensorrtExecutionProvider"
OPENVINO = "openvino"


@dataclass(frozen=True)
class Device:
    """`provider` is ONNX Runtime's full name, or `openvino` for that package."""

    provider: str = CPU
    threads: int = field(default_factory=working_cores)

    @staticmethod
    def named(name: str, threads: int | None = None) -> "Device":
        return Device(_resolve(name), threads or all_cores())

    @property
    def label(self) -> str:
        return _short(self.provider)

    @property
    def memory(self) -> str:
        return "cuda" if self.provider in (CUDA, TENSORRT) else "cpu"

    @property
    def providers(self) -> list[str]:
        """In order of preference: each takes the nodes that those before it cannot run."""
        middle = [CUDA] if self.provider == TENSORRT else []
        return list(dict.fromkeys([self.provider, *middle, CPU]))

    def for_work(self) -> "Device":
        """Fitting and training open many short-lived graphs, and need true float32.

        Most providers compile each graph, or round as they please, so they only time.
        """
        return Device(CUDA if self.memory == "cuda" else CPU)

    def unusable(self, cause: str) -> InputError:
        step = "install a build of onnxruntime that has it"
        if self.memory == "cuda":
            step = f"on a machine with an NVIDIA driver, {reinstall_advice()}"
        if self.provider == TENSORRT:
            step += " and put TensorRT's libraries on the library path"
        return InputError(f"provider {self.label} {cause}; {step}, or use --provider cpu")


def _short(provider: str) -> str:
    return provider.removesuffix("ExecutionProvider").lower()


def _resolve(name: str) -> str:
    if name.lower() == OPENVINO:
        return OPENVINO
    known = {_short(provider): provider for provider in onnxruntime.get_all_providers()}
    available = onnxruntime.get_available_providers()
    provider = known.get(name.lower().removesuffix("executionprovider"))
    if provider is None:
        choices = ", ".join([*map(_short, available), OPENVINO])
        raise InputError(f"unknown provider {name!r}; choose from {choices}")
    if provider not in available:
        raise Device(provider).unusable("is not in this build of onnxruntime")
    return provider
