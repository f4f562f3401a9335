"""ONNX Runtime's packages all write the same folder, so one breaks another."""

import importlib
import importlib.metadata

from onnx_musco.errors import MuscoError, first_line

_PLAIN = "onnxruntime"
_GPU = "onnxruntime-gpu"
_BUILDS = (_GPU, *(f"{_PLAIN}-{kind}" for kind in ("directml", "openvino", "qnn", "migraphx")))


class BrokenInstallation(MuscoError, ImportError):
    """ONNX Runtime cannot be imported."""


def reinstall_advice(package: str = _GPU) -> str:
    """All must go first, since pip takes a package for whole when another removed its files."""
    removed = " ".join(dict.fromkeys([_PLAIN, *_installed_builds(), package]))
    wanted = f'"{package}[cuda,cudnn]"' if package == _GPU else package
    return f"run `pip uninstall -y {removed}`, then `pip install {wanted}`"


def require_onnxruntime() -> None:
    try:
        # What is left of a removed package may still import, as an empty one.
        importlib.import_module(_PLAIN).InferenceSession  # noqa: B018
    except (ImportError, AttributeError) as error:
        advice = reinstall_advice(next(iter(_installed_builds()), _PLAIN))
        raise BrokenInstallation(
            f"ONNX Runtime is missing or broken ({first_line(error, 120)}); {advice}"
        ) from None


def _installed_builds() -> list[str]:
    return [name for name in _BUILDS if any(importlib.metadata.distributions(name=name))]
