import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import tensorly
from tensorly.backend.core import Backend

from onnx_musco.algebra.chain import compose
from onnx_musco.algebra.methods import METHODS
from tests.graphs import ROOT, planted, relative


class Unusable(Backend, backend_name="unusable"):
    """As another library's backend does, it fails on NumPy's arrays."""


def printed(script, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)


@pytest.mark.parametrize(("only_this_thread", "elsewhere"), [(False, "unusable"), (True, "numpy")])
def test_the_program_s_backend_is_neither_used_nor_changed(only_this_thread, elsewhere):
    weight = planted(12, 12, 3, 3, rank=3)
    with tensorly.backend.backend_context(Unusable(), only_this_thread):
        stages = METHODS["tucker2"].decompose(weight, (3, 3))
        assert tensorly.get_backend() == "unusable"
        with ThreadPoolExecutor(1) as other:
            assert other.submit(tensorly.get_backend).result() == elsewhere
    assert relative(compose(stages), weight) < 1e-4


def test_the_environment_may_name_a_backend_that_is_not_installed():
    script = """
import os, sys, numpy
sys.modules["torch"] = None
from onnx_musco.algebra.linalg import multiply_axis
print(multiply_axis(numpy.ones((2, 3)), numpy.ones((3, 1)), 1).sum())
import tensorly
print(os.environ["TENSORLY_BACKEND"], tensorly.tenalg.get_backend())
"""
    found = printed(script, TENSORLY_BACKEND="pytorch", TENSORLY_TENALG_BACKEND="einsum")
    assert found.split() == ["6.0", "pytorch", "einsum"]


def test_help_and_a_quick_inspection_do_not_import_tensorly(files):
    script = """
import sys
from onnx_musco.cli.main import main
print(main(["--help"]), main(["inspect", "model.onnx", "--quick"]), "tensorly" in sys.modules)
"""
    assert printed(script).splitlines()[-1] == "0 0 False"
