"""Every public function that computes on a picture, called as a user first calls it: with no `jit`.

python -m experiments.eager [NAME ...] [--sizes 64,2048]

The data is a NumPy array of float32. The PSF is a disk under the reflexive boundary, or where the
name says so a shake of 13×11 under the unknown one. A pass is `scipy.fft` filtering that data.
"""

import argparse
import functools
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.fft

import jaxconv as jc
from experiments.common import filtering_pass, hardware, header, once, race, row
from experiments.speed_boundaries import recorded

LAM, NOISE, STEPS = 0.01, 0.01, 10


def calls(size: int) -> dict[str, Callable[[], object]]:
    h, shake = np.float32(jc.psf.disk(3)), np.float32(jc.psf.shake(13))[:, 1:-1]
    b, shaken = recorded(h, (size, size)).clip(0), recorded(shake, (size, size))
    A, S, other = jc.Convolution(h, b.shape), jc.Convolution(shake, b.shape, "unknown"), b * 0.99
    grid, tv = np.stack([[h, h], [h, h]]), jc.priors.TV(1e-3)
    return {
        "Convolution": lambda: jc.Convolution(h, b.shape),
        "convolve": lambda: jc.convolve(b, h),
        "transpose": lambda: A.T(b),
        "VaryingConvolution": lambda: jc.VaryingConvolution(grid, b.shape)(b),
        "Downsample": lambda: jc.Downsample(b.shape, 2)(b),
        "stack": lambda: jc.stack([A, A])(b),
        "linear_operator": lambda: jc.linear_operator(jnp.flip, b.shape).T(b),
        "as_scipy": lambda: jc.as_scipy(A) @ b.ravel(),
        "diagonalize": lambda: jc.diagonalize(A).analyze(b),
        "nearest_kronecker": lambda: jc.nearest_kronecker(A),
        "tikhonov": lambda: jc.tikhonov(A, b, LAM).x,
        "tikhonov, gradient": lambda: jc.tikhonov(A, b, LAM, "gradient").x,
        "tikhonov, shake": lambda: jc.tikhonov(S, shaken, LAM).x,
        "prox": lambda: jc.prox(A, b, b, LAM).x,
        "tsvd": lambda: jc.tsvd(A, b, 0.1).x,
        "spectral_filter": lambda: jc.spectral_filter(A, b, lambda d: d**2 / (d**2 + LAM)).x,
        "choose_lambda": lambda: jc.choose_lambda(A, b),
        "choose_lambda, gcv": lambda: jc.choose_lambda(A, b, "gcv"),
        "choose_lambda, shake": lambda: jc.choose_lambda(S, shaken),
        "picard": lambda: jc.picard(A, b),
        "log_evidence": lambda: jc.log_evidence(A, b, LAM),
        "log_evidence, shake": lambda: jc.log_evidence(S, shaken, LAM),
        "posterior, 10 draws": lambda: jc.posterior(A, b, LAM, noise_std=NOISE, samples=STEPS),
        "cgls, 10 steps": lambda: jc.cgls(A, b, STEPS).x,
        "cgls, by itself": lambda: jc.cgls(A, b).x,
        "gmres, 10 steps": lambda: jc.gmres(A, b, STEPS).x,
        "richardson_lucy, 10 steps": lambda: jc.richardson_lucy(A, b, STEPS).x,
        "iterate, 10 steps": lambda: jc.iterate("landweber", A, b, STEPS).x,
        "total_variation": lambda: jc.total_variation(A, b, 1e-3).x,
        "minimize, 10 steps": lambda: jc.minimize(A, b, tv, iterations=STEPS, tol=0).x,
        "plug_and_play, 10 steps": lambda: jc.plug_and_play(A, b, abs, iterations=STEPS).x,
        "solve": lambda: jc.solve(jc.Convolution("SHP", b.shape), b).x,
        "solvability": lambda: jc.solvability("EMB", b.shape),
        "sylvester_form": lambda: jc.sylvester_form(jc.Convolution("EDC", b.shape)),
        "make_problem": lambda: jc.make_problem(b, h).observed,
        "psnr": lambda: jc.metrics.psnr(other, b),
        "ssim": lambda: jc.metrics.ssim(other, b),
        "isnr": lambda: jc.metrics.isnr(other, b, shaken),
        "error": lambda: jc.metrics.error(other, b),
        "psf.gaussian": lambda: jc.psf.gaussian(2.0),
        "psf.shake": lambda: jc.psf.shake(21),
        "fit_psf, 10 steps": lambda: jc.fit_psf(b, other, (7, 7), iterations=STEPS).psf,
        "estimate_psf": lambda: jc.estimate_psf(shaken).psf,
        "deblur": lambda: jc.deblur(b, h).image,
    }


def measure(call: Callable[[], object], unit: Callable[[], object]) -> tuple[float, float, float]:
    """The first call's seconds, a later one's milliseconds, and those in passes."""
    first, second = once(call), once(call)
    with scipy.fft.set_workers(-1):
        [one] = race(unit, rounds=1, budget=0.02)
    [warm] = race(call, rounds=1, budget=0.05) if second < 0.1 else [second]
    return first, 1e3 * warm, warm / one


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--sizes", default="64,2048")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    for size in map(int, given.sizes.split(",")):
        data = np.ones((size, size), np.float32)
        unit = functools.partial(filtering_pass, data, np.ones_like(scipy.fft.rfft2(data)))
        header(f"{size}²", "first call, s", "ms", "passes")
        for name, call in calls(size).items():
            if not given.names or name.partition(",")[0] in given.names:
                row(name, *measure(call, unit))
