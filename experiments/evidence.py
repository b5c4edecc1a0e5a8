"""How exact `log_evidence` is under the unknown boundary, and whether it finds a blur.

python -m experiments.evidence [error] [radius]
"""

import sys

import jax
import numpy as np
from scipy import linalg, optimize, signal
from skimage import color, data

import jaxconv as jc
from experiments.common import header, row
from experiments.convergence import matrix

NOISE = 0.01


def recorded(scene: np.ndarray, h: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    rows, columns = np.add(shape, h.shape) - 1
    b = signal.fftconvolve(scene[100 : 100 + rows, 150 : 150 + columns], h, "valid")
    return b + NOISE * np.random.default_rng(0).normal(size=shape)


def dense_evidence(A: np.ndarray, P: np.ndarray, b: np.ndarray, lam: float) -> float:
    """By completing the square. P's only null vector is the constant."""
    n, rhs = len(P), A.T @ b.ravel()
    factor = linalg.cho_factor(A.T @ A + lam * P)
    energy = (b**2).sum() - rhs @ linalg.cho_solve(factor, rhs)
    prior = np.log(np.diag(linalg.cholesky(lam * P + 1 / n))).sum()
    spread = (b.size - 1) * np.log(2 * np.pi * NOISE**2)
    return prior - np.log(np.diag(factor[0])).sum() - (spread + energy / NOISE**2) / 2


@jax.jit
def evidence(h: jax.Array, b: jax.Array, lam: float) -> jax.Array:
    return jc.log_evidence(jc.Convolution(h, b.shape, "unknown"), b, lam, "gradient", NOISE)


def error(shape: tuple[int, int] = (40, 44), lambdas: tuple[float, ...] = (1e-4, 1e-2)) -> None:
    """In float32, against a dense Gaussian in float64."""
    header("17×17 PSF", *(f"log p(b) at λ = {lam:g}, and our error" for lam in lambdas))
    scene = (shape[0] + 16, shape[1] + 16)
    P = matrix(np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]), scene, "reflexive")
    psfs = {
        "shake": jc.psf.shake(17),
        "disk": jc.psf.disk(7, 17),
        "Gaussian": jc.psf.gaussian(2, 17),
    }
    for name, h in psfs.items():
        b = np.float32(recorded(data.camera() / 255, np.asarray(h), shape))
        A = matrix(np.float64(h), scene, "unknown")
        exact = [dense_evidence(A, P, np.float64(b), lam) for lam in lambdas]
        pairs = zip(exact, lambdas, strict=True)
        row(name, *(f"{e:.0f}, {float(evidence(h, b, lam)) - e:+.1f}" for e, lam in pairs))


@jax.jit
@jax.value_and_grad
def surprise(logs: jax.Array, b: jax.Array) -> jax.Array:
    """Of the data, for each sample, given the logs of the radius and of λ."""
    size, lam = jax.numpy.exp(logs)
    A = jc.Convolution(jc.psf.disk(size, 17), b.shape, "unknown")
    return -jc.log_evidence(A, b, lam, "gradient") / b.size


def radius(true: float = 4.6, starts: tuple[float, ...] = (3.5, 6)) -> None:
    """L-BFGS on the radius and λ together, from one cropped picture of 128²."""
    header(f"scene; the radius is {true}", *(f"found from {start}" for start in starts))
    scenes = {"camera": data.camera() / 255, "astronaut": color.rgb2gray(data.astronaut())}
    for name, scene in (scenes | {"coffee": color.rgb2gray(data.coffee())}).items():
        b, found = np.float32(recorded(scene, np.asarray(jc.psf.disk(true, 17)), (128, 128))), []
        for start in starts:
            fit = optimize.minimize(
                lambda logs, b=b: jax.tree.map(np.float64, surprise(np.float32(logs), b)),
                np.log([start, 0.03]),
                jac=True,
                bounds=np.log([(1, 7.5), (1e-4, 10)]),
                options={"maxfun": 30, "ftol": 1e-6},
            )
            found.append(float(np.exp(fit.x[0])))
        row(name, *found)


if __name__ == "__main__":
    for table in sys.argv[1:] or ["error", "radius"]:
        {"error": error, "radius": radius}[table]()
