import hypothesis
import numpy as np
import onnx
import pytest

from onnx_musco.data import generated
from onnx_musco.runtime import timing
from tests import graphs

hypothesis.settings.register_profile(
    "seeded",
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def brief_private_timings(tmp_path, monkeypatch):
    monkeypatch.setattr(timing, "_MAX_ROUNDS", 8)
    monkeypatch.setenv("ONNX_MUSCO_CACHE", str(tmp_path / "cache"))


@pytest.fixture(autouse=True)
def few_generated_images(monkeypatch):
    """Drawing them would take longer than most tests that give no data."""
    monkeypatch.setattr(generated, "_IMAGES", 60)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A working folder with `model.onnx`, a small CNN, and `data.npy` for it."""
    folder = tmp_path / "work"
    folder.mkdir()
    monkeypatch.chdir(folder)
    onnx.save(graphs.small_cnn(), "model.onnx")
    np.save("data.npy", graphs.images(80))
    return folder
