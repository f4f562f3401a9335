import shutil
import subprocess
import sys
import zipfile

from tests.graphs import ROOT


def test_the_wheel_has_every_module_and_compresses_outside_the_checkout(files):
    source = files / "source"
    shutil.copytree(ROOT / "onnx_musco", source / "onnx_musco")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", files, source],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(*files.glob("*.whl")) as wheel:
        wheel.extractall(files)
        assert set(wheel.namelist()) >= {
            path.relative_to(ROOT).as_posix() for path in ROOT.glob("onnx_musco/**/*.py")
        }
    # The working folder comes first on the import path, so this runs the wheel's copy.
    command = "-m onnx_musco compress model.onnx --data data.npy --method svd --epochs 0"
    subprocess.run([sys.executable, *command.split()], check=True, capture_output=True)
    assert (files / "model.musco.onnx").exists()
