"""Speed in float32, warm, as a multiple of a peer's in the same run. It uses JAX's default device.

python -m experiments.speed [convolution] [tikhonov] [gradient] [steps] [command]
"""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pylops
import scipy.fft
from scipy import ndimage, signal, stats
from skimage import io, restoration, transform

import jaxconv as jc
from experiments.common import hardware, header, once, race, row

SIZES = [(256, 256), (1024, 1024), (2048, 2048), (1009, 1013), (128, 128, 128)]
NAMES = ["256²", "1024²", "2048²", "1009×1013", "128³"]
STACK_PSFS = [(15, 15, 15), (64, 128, 128)]  # Measured PSFs are often as large as their stack.
LAM = np.float32(1e-3)


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32)


def blur(*taps: int) -> np.ndarray:
    """A PSF with no structure to exploit."""
    h = noise(*taps)
    return h / h.sum()


def ratios(work: str, peer: str, found: list[float], compiled: float) -> None:
    row(work, peer, *found, f"**{stats.gmean(found):.2f}**", compiled)


def opencv(x: np.ndarray, h: np.ndarray) -> list[np.ndarray]:
    """It has no 3-D filter, so everyone takes a volume as a stack of planes."""
    planes = x.reshape(-1, *x.shape[-2:])
    return [cv2.filter2D(plane, -1, h, borderType=cv2.BORDER_REFLECT) for plane in planes]


def fftconvolve(x: np.ndarray, h: np.ndarray) -> np.ndarray:
    return signal.fftconvolve(x, h[(None,) * (x.ndim - 2)], "same", (-2, -1))


def convolution() -> None:
    header("work", "peer", *NAMES, "geometric mean", "first call, s")
    for group in (3, 5, 7), (15, 31, 63):
        means = []
        for k in group:
            h, found, first = blur(k, k), [], []
            for shape in SIZES:
                x, A = noise(*shape), jc.Convolution(h, shape)
                on_device = jnp.asarray(x)
                ours = [functools.partial(apply, on_device) for apply in (A, A.T)]
                first.append(once(ours[0]))
                peers = [
                    functools.partial(peer, x, h) for peer in (opencv, fftconvolve)[: 1 + (k > 7)]
                ]
                times = race(*ours, *peers)
                found.append(min(times[2:]) / stats.gmean(times[:2]))
            ratios(
                f"{k}×{k} and its transpose",
                "OpenCV" + " or fftconvolve" * (k > 7),
                found,
                first[1],
            )
            means += found
        row(f"**{group[0]}×{group[0]} to {k}×{k}**", *[""] * 6, f"**{stats.gmean(means):.2f}**", "")
    header("convolution at 1024²", "peer", "ms", "speed-up")
    x = noise(1024, 1024)
    for k in (3, 7, 31):
        h = blur(k, k)
        peer = (ndimage.convolve, x, h) if k < 9 else (fftconvolve, x, h)
        ours, theirs = race(
            functools.partial(jc.Convolution(h, x.shape), jnp.asarray(x)), functools.partial(*peer)
        )
        row(f"{k}×{k}", peer[0].__name__, ours * 1e3, theirs / ours)


def scipy_gain(h: np.ndarray, angles: list[np.ndarray], lam: float = LAM) -> np.ndarray:
    """Tikhonov's gain for a symmetric PSF, from thin cosine matrices as jaxconv makes it."""
    for angle in angles:
        h = np.tensordot(
            h, np.cos(np.outer(np.arange(len(h)) - len(h) // 2, angle), dtype="f"), (0, 0)
        )
    return h / (h * h + lam)


def scipy_reflexive(b: np.ndarray, h: np.ndarray) -> np.ndarray:
    gain = scipy_gain(h, [np.pi * np.arange(n) / n for n in b.shape])
    return scipy.fft.idctn(gain * scipy.fft.dctn(b))


def scipy_antireflective(x: np.ndarray, synthesize: bool) -> np.ndarray:
    """The anti-reflective transform or its inverse, in place, with ramps that peak at 1."""
    for axis, n in enumerate(x.shape):
        lines = np.moveaxis(x, axis, 0)
        ramp = np.linspace(0, 1, n, dtype="f")[1:-1].reshape(-1, *[1] * (x.ndim - 1))
        inner = x[(slice(None),) * axis + (slice(1, -1),)]
        trend = np.moveaxis(lines[0] + ramp * (lines[-1] - lines[0]), 0, axis)
        if synthesize:
            np.add(scipy.fft.dst(inner, 1, axis=axis, norm="ortho"), trend, out=inner)
        else:
            inner[...] = scipy.fft.dst(inner - trend, 1, axis=axis, norm="ortho", overwrite_x=True)
    return x


def antireflective_angles(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.pi * (np.arange(n) % (n - 1)) / (n - 1) for n in shape]


def scipy_reblur(b: np.ndarray, h: np.ndarray) -> np.ndarray:
    gain = scipy_gain(h, antireflective_angles(b.shape))
    return scipy_antireflective(gain * scipy_antireflective(b.copy(), False), True)


def solver(boundary: str, b: np.ndarray) -> tuple[np.ndarray, Callable[[], Any]]:
    h = np.asarray(jc.psf.disk(5.0, ndim=b.ndim))
    arguments = jc.Convolution(h, b.shape, boundary), jnp.asarray(b), jnp.asarray(LAM)
    return h, functools.partial(jax.jit(lambda *given: jc.tikhonov(*given).x), *arguments)


def tikhonov() -> None:
    header("work", "peer", *NAMES, "geometric mean", "first call, s")
    pair = jax.jit(lambda x: jnp.fft.irfftn(jnp.fft.rfftn(x), x.shape))
    for boundary, peer in (
        ("periodic", None),
        ("reflexive", scipy_reflexive),
        ("antireflective", scipy_reblur),
    ):
        found, floors, first = [], [], []
        for shape in SIZES:
            b = noise(*shape)
            h, ours = solver(boundary, b)
            first.append(once(ours))
            times = race(
                ours,
                functools.partial(pair, jnp.asarray(b)),
                *[functools.partial(peer, b, h)] if peer else [],
            )
            floors.append(times[0] / times[1])
            if peer:
                np.testing.assert_allclose(ours(), peer(b, h), atol=0.02)
                found.append(times[2] / times[0])
        if peer:
            ratios(f"Tikhonov, {boundary}", "scipy.fft", found, first[1])
        ratios(f"Tikhonov, {boundary}: time", "in FFT pairs", floors, first[1])
    header("Tikhonov at 1024²", "peer", "ms", "speed-up")
    b = noise(1024, 1024)
    for boundary in ("periodic", "reflexive"):
        h, ours = solver(boundary, b)
        mine, theirs = race(ours, functools.partial(restoration.wiener, b, h, 1e-3, clip=False))
        row(boundary, "skimage wiener", mine * 1e3, theirs / mine)


def gradient() -> None:
    header("value and gradient (data, PSF, λ)", "peer", *NAMES, "geometric mean", "first call, s")

    def loss(A: jc.Convolution, b: jax.Array, lam: jax.Array) -> jax.Array:
        return (jc.tikhonov(A, b, lam).x ** 2).sum()

    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    for boundary in ("periodic", "reflexive", "antireflective"):
        found, first = [], []
        for shape in SIZES:
            forward = solver(boundary, noise(*shape))[1]
            backward = functools.partial(both, *forward.args)
            first.append(once(backward))
            times = race(backward, forward)
            found.append(times[0] / times[1])
        ratios(f"Tikhonov, {boundary}: time", "in forward solves", found, first[1])
    header("value and gradient (data, PSF) at 1024²", "ms", "in forward passes")
    both = jax.jit(jax.value_and_grad(lambda A, x: (A(x) ** 2).sum(), (0, 1)))
    for k in (3, 7, 31):
        A, x = jc.Convolution(blur(k, k), (1024, 1024)), jnp.asarray(noise(1024, 1024))
        times = race(functools.partial(both, A, x), functools.partial(A, x))
        row(f"{k}×{k} convolution", times[0] * 1e3, times[0] / times[1])


def steps() -> None:
    header("one step", "peer", "ms", "speed-up")
    for shape, taps in ((1024, 1024), (15, 15)), *[((64, 128, 128), k) for k in STACK_PSFS]:
        b, h = noise(*shape), blur(*taps)
        ours, theirs = race(
            functools.partial(jc.richardson_lucy, jc.Convolution(h, shape, "zero"), b, 30),
            functools.partial(restoration.richardson_lucy, b, h, 30, False),
            rounds=3 if len(shape) == 2 else 1,
        )
        row(
            f"Richardson-Lucy, {'×'.join(map(str, shape))}, PSF {'×'.join(map(str, taps))}",
            "scikit-image",
            ours / 30 * 1e3,
            theirs / ours,
        )
    b, h = noise(1024, 1024), blur(15, 15)
    operator = pylops.signalprocessing.Convolve2D(b.shape, h, (7, 7), dtype="float32")
    ours, theirs = race(
        functools.partial(jc.cgls, jc.Convolution(h, b.shape, "zero"), b, 30),
        lambda: pylops.optimization.basic.cgls(operator, b.ravel(), niter=30, tol=0)[0],
    )
    row("CGLS, 1024×1024", "PyLops", ours / 30 * 1e3, theirs / ours)


SCRIPT = """
import numpy as np
from skimage import io, restoration, util
line = np.exp(-np.arange(-8, 9) ** 2 / 8)
psf = np.outer(line, line) / line.sum() ** 2
sharp = restoration.wiener(util.img_as_float32(io.imread("in.png")), psf, 0.003)
io.imsave("theirs.png", util.img_as_ubyte(sharp.clip(0, 1)))
"""


def command() -> None:
    header("whole process, second run", "peer", "s", "time over the peer's")
    scene = transform.resize(jc.files.read("sample:camera").data, (1040, 1040))
    observed = jc.make_problem(scene, "gaussian:sigma=2", 0.01).observed
    line = "-m jaxconv deblur in.png --psf gaussian:sigma=2 --method tikhonov -o out.png --force"
    with tempfile.TemporaryDirectory() as folder:
        io.imsave(Path(folder) / "in.png", (observed.clip(0, 1) * 255).round().astype("B"))
        run = functools.partial(subprocess.check_output, cwd=folder)
        ours, theirs = race(
            lambda: run([sys.executable, *line.split()]),
            lambda: run([sys.executable, "-c", SCRIPT]),
            rounds=5,
        )
    row("deblur --method tikhonov, 1024² PNG", "a scikit-image script", ours, ours / theirs)


if __name__ == "__main__":
    print(hardware())
    with scipy.fft.set_workers(-1):
        for part in (convolution, tikhonov, gradient, steps, command):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
