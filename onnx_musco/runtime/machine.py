"""The hardware and the versions that a timing holds for."""

import platform
import shutil
import subprocess
from pathlib import Path

import onnxruntime

from onnx_musco.runtime.openvino import import_openvino
from onnx_musco.runtime.providers import OPENVINO, Device
from onnx_musco.runtime.resources import all_cores

_VECTOR_UNITS = ("avx2", "avx512f", "avx_vnni", "avx512_vnni", "amx_int8", "asimd", "sve")


def describe_machine(device: Device) -> dict[str, str]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    cpu = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    flags = cpu.get("flags", cpu.get("Features", "")).split()
    name = cpu.get("model name") or platform.processor() or platform.machine()
    if "cpu family" in cpu:
        name += f" (family {cpu['cpu family']}, model {cpu.get('model')})"
    machine = {
        "cpu": name,
        "cores": str(all_cores()),
        "vector_units": " ".join(unit for unit in _VECTOR_UNITS if unit in flags),
        "system": f"{platform.system()} {platform.machine()}",
        "onnxruntime": onnxruntime.__version__,
    }
    if device.provider == OPENVINO:
        machine["openvino"] = import_openvino().__version__
    if device.memory == "cuda":
        machine["gpu"] = _gpu()
    return machine


def _gpu() -> str:
    if not shutil.which("nvidia-smi"):
        return "unknown"
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    listed = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    return listed.partition("\n")[0] or "unknown"
