import os
import subprocess
import sys


def test_importing_keeps_what_the_user_has_set():
    given = os.environ | {"ORT_DISABLE_TELEMETRY": "true", "OPENBLAS_THREAD_TIMEOUT": "7"}
    script = (
        "import os; before = dict(os.environ); import onnx_musco; "
        "print([name for name, value in before.items() if os.environ.get(name) != value])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], env=given).strip() == b"[]"
