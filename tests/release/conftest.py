import pytest

from onnx_musco.calibrate.factorizer import Factorizer


@pytest.fixture
def fitted(monkeypatch):
    """The name, method and ranks of each layer that is fitted, and not taken from a checkpoint."""
    fits, fit = [], Factorizer._fit

    def counted(factorizer, layer, choice, *others):
        fits.append((layer.name, choice.method, *choice.ranks))
        return fit(factorizer, layer, choice, *others)

    monkeypatch.setattr(Factorizer, "_fit", counted)
    return fits
