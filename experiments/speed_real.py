"""What training and real data cost: gradients, batches, reblurring, masks, frames, rules, priors.

python -m experiments.speed_real [ROW ...] [--shake FILE.npz] [--untimed]

In float32 and warm. Unless a row says otherwise it is Tikhonov under the unknown boundary at 500²,
with a shake of 13×11, the gradient penalty and λ = 0.01. A pass is `scipy.fft` filtering the same
data. `--shake` takes the array "psf" of a file, and `--untimed` gives only the steps.
"""

import argparse
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import jaxconv as jc
from experiments import deblur_speed
from experiments.common import filtering_pass, hardware, header, once, race, row
from experiments.speed_boundaries import recorded
from jaxconv.methods.schedule import STANDARD

SHAPE, LAM = (500, 500), 0.01
SPARSE = ("fista", "framelet", "tgv", "lplq")


class Work(NamedTuple):
    """A call, and the call whose time is its unit."""

    call: Callable[[], object]
    unit: Callable[[], object]
    unit_name: str = "passes"
    per: int = 1  # The steps of the call, if the cost of one is wanted.


def compiled(function: Callable, *arrays: object) -> Callable[[], object]:
    return functools.partial(jax.jit(function), *jax.device_put(arrays))


def in_passes(function: Callable, A: object, b: np.ndarray, *others: object) -> Work:
    """Of `function(A, b, *others)`. Leading axes of b are filtered apart."""
    gain = np.ones_like(scipy.fft.rfft2(b.reshape(-1, *b.shape[-2:])[0]))
    return Work(compiled(function, A, b, *others), functools.partial(filtering_pass, b, gain))


def problem(h: np.ndarray, boundary: str = "unknown", shape: tuple = SHAPE) -> tuple:
    return jc.Convolution(h, shape, boundary), recorded(h, shape)


def tikhonov(A: jc.LinearOperator, b: jax.Array, w: jax.Array | None = None) -> jc.Solution:
    return jc.tikhonov(A, b, LAM, "gradient", weights=w)


def gradient(h: np.ndarray, name: str) -> Work:
    A, b = problem(h)

    def loss(lam: jax.Array, A: jc.LinearOperator, b: jax.Array) -> jax.Array:
        return ((A.crop(jc.iterate(name, A, b, lam, record=()).x) - b) ** 2).sum()

    return Work(compiled(jax.grad(loss), 1e-3, A, b), compiled(loss, 1e-3, A, b), "its own solves")


class OwnTV(jc.priors.Prior):
    """Total variation as a user writes it."""

    def transform(self, x: jax.Array) -> jax.Array:
        slopes = [jax.numpy.diff(x, axis=i, append=x[-1:] if i == 0 else x[:, -1:]) for i in (0, 1)]
        return jax.numpy.stack(slopes)

    def prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        size = jax.numpy.sqrt(v[0] ** 2 + v[1] ** 2 + 1e-30)
        return v * (1 - 1e-3 * step / size).clip(0)


def own_tv(h: np.ndarray) -> Work:
    own, built_in = (
        compiled(lambda A, b, prior: jc.minimize(A, b, prior).x, *problem(h), prior)
        for prior in (OwnTV(), jc.priors.TV(1e-3))
    )
    return Work(own, built_in, "the built-in's solves")


def patches(h: np.ndarray, boundary: str) -> Work:
    psfs = np.float32(h * np.random.default_rng(0).uniform(0.5, 1.5, (32, *h.shape)))
    psfs /= psfs.sum((1, 2), keepdims=True)
    corners = np.ndindex(4, 8)
    b = np.stack(
        [
            recorded(psf, (384, 384))[90 * i : 90 * i + 96, 40 * j : 40 * j + 96]
            for psf, (i, j) in zip(psfs, corners, strict=True)
        ]
    )
    return in_passes(
        jax.vmap(lambda h, b: tikhonov(jc.Convolution(h, b.shape, boundary), b)), psfs, b
    )


def weighted(h: np.ndarray, photons: bool) -> Work:
    A, b = problem(h)
    seen = np.random.default_rng(1).random(SHAPE) > 0.05
    w = 1 / (b.clip(0) + 0.02) if photons else seen
    return in_passes(tikhonov, A, b, np.float32(w / w.mean() if photons else w))


def frames(h: np.ndarray) -> Work:
    operators, data = zip(*(problem(each) for each in (h, h[::-1])), strict=True)
    work = in_passes(tikhonov, jc.stack(operators), np.stack(data))
    return work._replace(unit=in_passes(tikhonov, operators[0], data[0]).unit)


def downsampled(h: np.ndarray) -> Work:
    A, b = problem(h)
    work = in_passes(tikhonov, A, b)
    return work._replace(call=compiled(tikhonov, jc.Downsample(SHAPE, 2) @ A, b[::2, ::2]))


def by_method(h: np.ndarray, name: str, record: tuple[str, ...] = ()) -> Work:
    return in_passes(lambda A, b: jc.iterate(name, A, b, 1e-3, record=record), *problem(h))


def hybrid_step(h: np.ndarray, steps: int = 30) -> Work:
    work = in_passes(lambda A, b: jc.iterate("hybrid_lsqr", A, b, steps), *problem(h))
    return work._replace(per=int(work.call().iterations))  # type: ignore[attr-defined]


def evidence(h: np.ndarray) -> Work:
    A, b = problem(h, shape=(1024, 1024))
    call = compiled(lambda A, b: jc.log_evidence(A, b, LAM, "gradient"), A, b)
    return Work(call, compiled(tikhonov, A, b), "solves")


def megapixel(_: np.ndarray, boundary: str) -> Work:
    return in_passes(tikhonov, *problem(np.asarray(jc.psf.shake(21)), boundary, (1000, 1000)))


def solving(**options: object) -> Callable[[np.ndarray], Work]:
    boundary = str(options.pop("boundary", "unknown"))
    return lambda h: in_passes(functools.partial(jc.tikhonov, **options), *problem(h, boundary))


# Each row's work, and the most that it should cost.
ROWS: dict[str, tuple[Callable[[np.ndarray], Work], int | None]] = {
    "plain": (solving(lam=LAM, penalty="gradient"), None),
    **{
        f"{name}-gradient": (functools.partial(gradient, name=name), 6 if name == "tv" else None)
        for name in ("tv", "tv-hessian", *SPARSE)
    },
    "own-tv": (own_tv, 3),
    "patches-unknown": (functools.partial(patches, boundary="unknown"), 60),
    "patches-reflexive": (functools.partial(patches, boundary="reflexive"), 60),
    "reblurring": (solving(boundary="antireflective", lam=1e-3, strategy="reblur"), 60),
    "laplacian": (solving(lam=LAM, penalty="laplacian"), 30),
    "mask": (functools.partial(weighted, photons=False), 40),
    "weights": (functools.partial(weighted, photons=True), 70),
    "frames": (frames, 35),
    "downsampling": (downsampled, None),
    "gcv": (
        lambda h: in_passes(
            lambda A, b: jc.choose_lambda(A, b, "gcv", penalty="gradient"), *problem(h)
        ),
        200,
    ),
    "evidence": (evidence, 3),
    "hybrid-step": (hybrid_step, 2),
    **{name: (functools.partial(by_method, name=name), 400) for name in SPARSE},
    **{
        f"{name}-history": (functools.partial(by_method, name=name, record=STANDARD), None)
        for name in SPARSE
    },
    "reflexive": (functools.partial(megapixel, boundary="reflexive"), 30),
    "antireflective": (functools.partial(megapixel, boundary="antireflective"), 50),
}
COMMANDS = {"photograph": 25, "stack": 40}


def measure(name: str, h: np.ndarray, timed: bool) -> None:
    make, bar = ROWS[name]
    work = make(h)
    found, steps, cost = work.call(), "", ""
    if isinstance(found, jc.Solution):
        steps = f"{jnp.max(found.iterations)}{'' if jnp.all(found.converged) else ', unconverged'}"
    if timed:
        cheap = once(work.call) < 1
        ours, unit = race(work.call, work.unit, rounds=5 if cheap else 2, budget=0.05)
        cost = f"{ours / unit / work.per:.1f}"
    row(name, steps, cost, bar or "", work.unit_name)


def measure_command(name: str) -> None:
    """As `experiments.deblur_speed` does."""
    with tempfile.TemporaryDirectory() as place:
        file, planes, psf = deblur_speed.CASES[name][1](Path(place))
        np.save(Path(place) / "psf.npy", psf)
        seconds = [deblur_speed.command(Path(place), file)[0] for _ in range(2)][-1]
    cost = seconds / deblur_speed.lucy_step(planes, psf, 2)
    row(name, "", f"{cost:.1f}", COMMANDS[name], "Richardson-Lucy steps")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*", default=[*ROWS, *COMMANDS])
    parser.add_argument("--shake")
    parser.add_argument("--untimed", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.names) - {*ROWS, *COMMANDS}:
        parser.error(f"no row is named {unknown.pop()}. There are: {', '.join(ROWS | COMMANDS)}.")
    psf = np.load(given.shake)["psf"] if given.shake else np.asarray(jc.psf.shake(13))[:, 1:-1]
    print(f"{hardware()}; a PSF of {psf.shape}")
    header("work", "steps", "cost", "at most", "unit")
    with scipy.fft.set_workers(-1):
        for name in given.names:
            if name in ROWS:
                measure(name, np.float32(psf / psf.sum()), not given.untimed)
            elif not given.untimed:
                measure_command(name)
