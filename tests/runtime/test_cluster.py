"""A real local Ray. Fits are by SVD, whose result follows from the sums alone."""

import ipaddress
import operator
import socket
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from onnx_musco import InputError, compress
from onnx_musco.runtime.cluster import local_ray, open_workers
from onnx_musco.train import trainer
from tests import graphs
from tests.graphs import images, small_cnn

FRESH = {"x": images(16, seed=9)}
PLAN = graphs.plan(conv1=("svd", 12), conv2=("svd", 12), conv3=("svd", 12))


def run(**options):
    return compress(small_cnn(), images(150), plan=PLAN, epochs=1, threads=1, **options)


@pytest.fixture(scope="module")
def processes():
    """Lists those of a Ray that runs for this module."""
    pytest.importorskip("ray", reason="Ray is not installed: see `make ray`")
    import psutil  # Ray brings it along.

    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        # Neither of these may have a say: the second is how Ray learns of `uv run`.
        patch.setenv("RAY_AUTH_MODE", "disabled")
        hook = "ray._private.runtime_env.uv_runtime_env_hook._get_uv_run_cmdline"
        patch.setattr(hook, lambda: pytest.fail("Ray looked for uv"))
        stack.enter_context(local_ray(2))
        patch.undo()
        yield lambda: psutil.Process().children(recursive=True)


def assert_same(result, alone):
    (training,), (wanted,) = (each.report.steps[0].training for each in (result, alone))
    assert training.steps == wanted.steps > 0
    np.testing.assert_allclose(training.curve, wanted.curve, rtol=2e-3)
    error = alone.report.after.score.output_error
    assert result.report.after.score.output_error == pytest.approx(error, rel=2e-3)
    assert graphs.output_error(result.model, alone.model, FRESH) < 0.01 * error


def test_two_workers_give_the_result_of_none_though_one_is_killed_in_each_stage(
    processes, monkeypatch
):
    # Long steps would blow up the differences that the order of a sum makes.
    monkeypatch.setattr(trainer, "HIGHEST_RATE", 1e-3)

    def hosts():
        return [each for each in processes() if each.name().startswith("ray::_Host")]

    killed = {}

    def kill(activity, done, total):
        if activity in ("Fitting layers", "Fine-tuning") and done and activity not in killed:
            killed[activity] = hosts()[0]
            killed[activity].kill()

    assert_same(run(ray="local", workers=2, progress=kill), run())
    assert len({each.pid for each in killed.values()}) == 2
    listening = [
        ipaddress.ip_address(connection.laddr.ip.removeprefix("::ffff:"))
        for each in processes()
        if each.status() != "zombie"
        for connection in each.net_connections()
        if connection.status == "LISTEN"
    ]
    assert listening and all(address.is_loopback for address in listening)
    with pytest.raises(InputError, match="2 CPUs, too few for 3 workers"):
        run(ray="local", workers=3)


def test_many_results_are_merged_by_the_workers(processes, monkeypatch):
    import ray

    with open_workers("local", 1, None) as workers:
        fetched, get = [], ray.get
        monkeypatch.setattr(ray, "get", lambda call: fetched.append(call) or get(call))
        powers = zip(range(7))
        assert workers.hold(2).total(operator.add, operator.pow, powers) == 2**7 - 1
    assert len(fetched) == 2


def test_a_local_ray_wants_its_token(processes):
    raylet = next(each for each in processes() if each.name() == "raylet")
    assert raylet.environ()["RAY_AUTH_MODE"] == "token"


def test_a_cluster_that_does_not_answer_gets_one_line():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"^no Ray cluster answers at 127.0.0.1:.* local$"):
            run(ray=f"127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"ray": "head"}, "HOST:PORT"), ({"workers": 2}, "--ray"), ({"ray": "local"}, r"\[ray\]")],
)
def test_what_is_missing_is_named(monkeypatch, options, message):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(InputError, match=message):
        run(**options)
