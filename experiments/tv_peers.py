"""One peer's time to reach a total-variation objective. It needs no jaxconv, so that it can run
in SCICO's own environment. `experiments.tv_speed` calls it:

    python tv_peers.py scico|pylops PROBLEM.npz TARGET SECONDS
"""

import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft

LAM = 1e-3


def objective(x: np.ndarray, b: np.ndarray, h: np.ndarray) -> float:
    """½‖Ax − b‖² + λ·TV(x), periodic, in float64. The PSF has b's shape, and its centre at 0."""
    x = np.asarray(x, float).reshape(b.shape)
    r = scipy.fft.irfftn(scipy.fft.rfftn(x) * scipy.fft.rfftn(h.astype(float)), b.shape) - b
    slopes = sum((np.roll(x, -1, axis) - x) ** 2 for axis in range(x.ndim))
    return float((r**2).sum() / 2 + LAM * np.sqrt(slopes).sum())


def scico_steps(b: np.ndarray, h: np.ndarray, rho: float) -> Iterator[np.ndarray]:
    import jax.numpy as jnp
    from scico import functional, linop, loss
    from scico.optimize import admm

    blur = linop.CircularConvolve(jnp.asarray(h), b.shape, h_center=(0,) * b.ndim)
    solver = admm.ADMM(
        f=loss.SquaredL2Loss(jnp.asarray(b), blur),
        g_list=[LAM * functional.L21Norm()],
        C_list=[linop.FiniteDifference(b.shape, circular=True)],
        rho_list=[rho],
        alpha=1.8,
        x0=jnp.asarray(b),
        subproblem_solver=admm.CircularConvolveSolver(),
    )
    while True:
        solver.step()
        yield solver.x.block_until_ready()


def pylops_steps(b: np.ndarray, h: np.ndarray, tau: float) -> Iterator[np.ndarray]:
    """PyLops' own TV is anisotropic, so this is the primal-dual method of its PyProximal."""
    import pylops
    import pyproximal

    response = scipy.fft.rfftn(h)
    back, axes = response.conj() * scipy.fft.rfftn(b), range(b.ndim)

    class Fit(pyproximal.ProxOperator):
        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            top = scipy.fft.rfftn(x.reshape(b.shape)) + tau * back
            return scipy.fft.irfftn(top / (1 + tau * abs(response) ** 2), b.shape).ravel()

        def __call__(self, x: np.ndarray) -> float:
            return 0.0

    same = pylops.Identity(b.shape, dtype="f")
    slopes = pylops.VStack([pylops.Roll(b.shape, axis, -1, dtype="f") - same for axis in axes])
    x, y, prior = b.ravel(), None, pyproximal.L21(b.ndim, LAM)
    while True:
        x, y = pyproximal.optimization.primaldual.PrimalDual(
            Fit(), prior, slopes, x, tau, 0.24 / b.ndim / tau, y0=y, niter=10, returny=True
        )
        yield x


def time_to(
    steps: Iterator[np.ndarray], reached: Callable[[np.ndarray], bool], limit: float
) -> float:
    """The first step is left out, because it compiles."""
    next(steps)
    spent = 0.0
    while spent < limit:
        start = time.perf_counter()
        x = next(steps)
        spent += time.perf_counter() - start
        if reached(x):
            return spent
    return np.inf


if __name__ == "__main__":
    name, problem, target, best = sys.argv[1], np.load(sys.argv[2]), *map(float, sys.argv[3:])
    b, h, found = problem["b"], problem["h"], np.inf
    method, settings = (
        (scico_steps, (0.03, 0.01, 0.1)) if name == "scico" else (pylops_steps, (10, 3))
    )
    with scipy.fft.set_workers(-1):
        for setting in settings:  # The peer gets its best step size.
            steps = method(b, h, setting)
            found = min(
                found, time_to(steps, lambda x: objective(x, b, h) <= target, min(best, found))
            )
    print(found)
