"""How soon our CP solver reaches the error of 100 iterations of TensorLy's `parafac`."""

import time
import warnings

import numpy as np
import tensorly
from harness import heading, parser_with, row
from tensorly.decomposition import parafac

from onnx_musco.factorize import als
from onnx_musco.factorize.chain import pack
from onnx_musco.graph.load import load

RANK = 512


def main():
    arguments = parser_with(__doc__, "models").parse_args()
    tensor = pack(load(arguments.models / "resnet18.onnx").network.weights["layer4.1.conv1.weight"])
    warnings.simplefilter("ignore")
    started = time.perf_counter()
    factors = parafac(tensor, RANK, n_iter_max=100, init="random", tol=0, random_state=0)
    their_seconds = time.perf_counter() - started
    their_error = np.linalg.norm(tensorly.cp_to_tensor(factors) - tensor) / np.linalg.norm(tensor)

    # Both sides multiply with NumPy here; a real run hands ours to ONNX Runtime.
    for sweeps in range(10, 101, 3):
        started = time.perf_counter()
        factors, _ = als.solve(tensor, als.spectral_start(tensor, (9,), RANK, seed=0), sweeps)
        seconds = time.perf_counter() - started
        rebuilt = (factors[-1].T @ als.khatri_rao(factors[:-1])).reshape(tensor.shape)
        error = np.linalg.norm(rebuilt - tensor) / np.linalg.norm(tensor)
        if error <= their_error:
            break
    heading("Solver", "Iterations", "Relative error", "Seconds", "Times sooner")
    row("parafac", 100, f"{their_error:.4f}", their_seconds, 1.0)
    row("ours", sweeps, f"{error:.4f}", seconds, their_seconds / seconds)


if __name__ == "__main__":
    main()
