"""Implicit gradients at the default tolerance in float32, against finite differences in float64.

    python -m experiments.gradients [METHOD…]

The loss is the squared error of a 48² restoration under the unknown boundary, after a shake of 9×9
and 1% noise. The PSF and the data are each moved along their gradient.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxconv as jc
from experiments.common import header, row

METHODS = ("tv", "tv-hessian", "tgv", "framelet", "fista", "lplq")
LAM = 0.004
STEPS = (1e-2, 1e-4, 1e-4)  # Of the differences in log λ, and relative to the PSF and the data.


def measure(name: str, psf: np.ndarray, b: np.ndarray, truth: np.ndarray) -> list[float]:
    def loss(
        log_lam: jax.Array, psf: jax.Array, b: jax.Array, tol: float | None = None
    ) -> jax.Array:
        A, steps = jc.Convolution(psf, b.shape, "unknown"), None if tol is None else 10_000
        x = jc.iterate(jc.method(name, tol=tol), A, b, jnp.exp(log_lam), steps, record=()).x
        return ((A.crop(x) - truth) ** 2).sum()

    at = [np.float32(each) for each in (np.log(LAM), psf, b)]
    gradients, errors = jax.jit(jax.grad(loss, (0, 1, 2)))(*at), []
    with jax.enable_x64():
        exact, at = jax.jit(loss), [np.float64(each) for each in at]
        for i, gradient in enumerate(map(np.float64, gradients)):
            move = (
                STEPS[i] * (np.linalg.norm(at[i]) if i else 1) * gradient / np.linalg.norm(gradient)
            )
            ends = [float(exact(*at[:i], at[i] + s * move, *at[i + 1 :], 3e-8)) for s in (1, -1)]
            errors.append(float(100 * abs(2 * np.vdot(gradient, move) / (ends[0] - ends[1]) - 1)))
    return errors


if __name__ == "__main__":
    psf = np.asarray(jc.psf.shake(9))
    scene = jc.files.read("sample:coins").data[90:146, 70:126] / 255
    problem = jc.make_problem(scene, psf, noise_std=0.01)
    header("method", "error in λ, %", "in the PSF, %", "in the data, %")
    for name in sys.argv[1:] or METHODS:
        row(name, *measure(name, psf, problem.observed, np.float32(problem.truth)))
