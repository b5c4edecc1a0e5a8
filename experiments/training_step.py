"""One training step through a solve, forward and backward, beside deepinv's.

    python -m experiments.training_step [--check]

The solve is the data step of an unrolled network, argmin ‖Ax − b‖² + rho ‖x − z‖², for 16 patches
of 96² under the unknown boundary. The gradients are those in z and rho. Each side takes the loosest
tolerance that brings them within 0.1% of float64's. It needs deepinv. With --check it finds those
tolerances, and times nothing.
"""

import functools
import sys
from collections.abc import Callable

import jax
import numpy as np
import torch
from deepinv.physics import Blur

import jaxconv as jc
from experiments.common import hardware, header, race, relative_error, row

RHO, ACCURACY, TOLERANCES = 0.01, 1e-3, (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
PSF = np.asarray(jc.psf.shake(13))


@jax.jit
def ours(b: jax.Array, z: jax.Array, truth: jax.Array, tol: float) -> tuple:
    def loss(z: jax.Array, rho: jax.Array) -> jax.Array:
        A = jc.Convolution(PSF, b.shape, "unknown")
        return ((jc.prox(A, b, z, rho, tol=tol).x - truth) ** 2).sum()

    return jax.grad(loss, (0, 1))(z, RHO)


def theirs(use_fft: bool, b: np.ndarray, z: np.ndarray, truth: np.ndarray, tol: float) -> tuple:
    blur = Blur(torch.tensor(PSF)[None, None], padding="valid", use_fft=use_fft)
    start, rho = (torch.tensor(each, requires_grad=True) for each in (z[:, None], RHO))
    x = blur.prox_l2(start, torch.from_numpy(b[:, None]), 1 / rho, max_iter=2000, tol=tol)
    ((x[:, 0] - torch.from_numpy(truth)) ** 2).sum().backward()
    return start.grad[:, 0].numpy(), rho.grad.numpy()


def loosest(step: Callable[[float], tuple], exact: tuple) -> tuple[float, float]:
    """The tolerance, and the greater of the gradients' errors at it."""
    for tol in TOLERANCES:
        if (error := max(map(relative_error, step(tol), exact))) <= ACCURACY:
            break
    return tol, error


if __name__ == "__main__":
    camera, rng = jc.files.read("sample:camera").data / 255, np.random.default_rng(0)
    corners = rng.integers(min(camera.shape) - 108, size=(16, 2))
    truth = np.stack([camera[i : i + 108, j : j + 108] for i, j in corners])
    b = np.asarray(jc.make_problem(truth, PSF, noise_std=0.01).observed, float)
    arrays = b, np.pad(b, [(0, 0), (6, 6), (6, 6)], "edge"), truth
    with jax.enable_x64():
        exact = jax.device_get(ours(*arrays, 1e-10))
    sides = {
        "jaxconv": ours,
        "deepinv": functools.partial(theirs, False),
        "deepinv, by FFT": functools.partial(theirs, True),
    }
    steps = [functools.partial(side, *map(np.float32, arrays)) for side in sides.values()]
    found = [loosest(step, exact) for step in steps]
    calls = [functools.partial(step, tol) for step, (tol, _) in zip(steps, found, strict=True)]
    times = [np.nan] * len(calls) if "--check" in sys.argv else race(*calls, rounds=3)
    print(hardware())
    header("library", "tolerance", "error", "ms", "over ours")
    for name, (tol, error), time in zip(sides, found, times, strict=True):
        row(name, f"{tol:g}", f"{error:.1e}", 1e3 * time, time / times[0])
