from pathlib import Path

import pytest

from onnx_musco import InputError
from onnx_musco.files import require_writable


def test_a_denied_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def denied(path, *_, **__):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    require_writable(tmp_path / "model.onnx")
    assert list(tmp_path.iterdir()) == []
    monkeypatch.setattr(Path, "mkdir", denied)
    with pytest.raises(InputError, match="Access is denied"):
        require_writable(tmp_path / "model.onnx")
    assert len(tries) == 1
