import pytest

from onnx_musco.runtime import timing


@pytest.fixture(autouse=True)
def one_timed_run(brief_private_timings, monkeypatch):
    """No test here asks for a speed."""
    monkeypatch.setattr(timing, "_MAX_ROUNDS", 1)
    monkeypatch.setattr(timing, "_RUNS_A_ROUND", 1)
