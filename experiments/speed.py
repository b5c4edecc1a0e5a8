"""Speed in float32, warm, against peers on all cores in the same run, on JAX's default device.

python -m experiments.speed [NAME...] [--sizes 256x256,128x128x128] [--rounds 5] [--turn 0.2]

The names are those of ROWS, and "extras" and "command". With none, it prints every row.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from scipy import stats
from skimage import io, restoration, transform

import jaxconv as jc
from experiments import common
from experiments import speed_peers as peers
from experiments.common import hardware, header, row
from jaxconv.kernels.native.library import describe

Shape = tuple[int, ...]
Times = tuple[float, float]  # Ours and the peer's.
SIZES = "256x256,1024x1024,2048x2048,1009x1013,128x128x128"
STEPS, PEER_STEPS = 20, 3


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32)


def blur(*taps: int) -> np.ndarray:
    """A PSF with no structure to exploit."""
    h = noise(*taps)
    return h / h.sum()


def solver(boundary: str, b: np.ndarray) -> tuple[np.ndarray, functools.partial]:
    h = np.asarray(jc.psf.disk(5.0, ndim=b.ndim))
    # The structure is named, so that the PSF's gradient stays within it and the solve is direct.
    structure = jc.Convolution(h, b.shape, boundary).structure
    arguments = (
        jc.Convolution(h, b.shape, boundary, structure=structure),
        jnp.asarray(b),
        jnp.asarray(peers.LAM),
    )
    return h, functools.partial(jax.jit(lambda *given: jc.tikhonov(*given).x), *arguments)


def tikhonov(boundary: str, rivals: list[Callable], shape: Shape, race: Callable) -> Times:
    b = noise(*shape)
    h, ours = solver(boundary, b)
    # OpenCV takes only images, and for its DCT only even sizes.
    suits_opencv = len(shape) == 2 and (boundary == "periodic" or not any(n % 2 for n in shape))
    calls = [functools.partial(rival, b, h) for rival in (rivals if suits_opencv else rivals[:1])]
    for call in calls:
        np.testing.assert_allclose(ours(), call(), atol=0.02)
    mine, *theirs = race(ours, *calls)
    return mine, min(theirs)


def convolution(sides: Shape, rivals: list[Callable], shape: Shape, race: Callable) -> Times:
    x, found = noise(*shape), []
    for side in sides:
        h = blur(side, side)
        A, on_device = jc.Convolution(h, shape), jnp.asarray(x)
        ours = [functools.partial(apply, on_device) for apply in (A, A.T)]
        times = race(*ours, *(functools.partial(rival, x, h) for rival in rivals))
        found.append([stats.gmean(times[:2]), min(times[2:])])
    return tuple(stats.gmean(found))


def one_step(solve: Callable, peer: Callable, race: Callable) -> Times:
    """Our step is the difference between a longer run and a shorter one."""
    runs = [functools.partial(solve, iterations=STEPS // 2 + more) for more in (0, STEPS)]
    short, long, theirs = race(*runs, peer)
    return (long - short) / STEPS, theirs


def richardson_lucy(shape: Shape, race: Callable, taps: Shape = ()) -> Times:
    b, h = noise(*shape), blur(*taps or (15,) * len(shape))
    solve = functools.partial(jc.richardson_lucy, jc.Convolution(h, shape, "zero"), jnp.asarray(b))
    peer = functools.partial(restoration.richardson_lucy, b, h, PEER_STEPS, False)
    mine, theirs = one_step(solve, peer, race)
    return mine, theirs / PEER_STEPS


def tv_hessian(shape: Shape, race: Callable) -> Times:
    b, h = noise(*shape), np.asarray(jc.psf.disk(5.0, ndim=len(shape)))
    problem = jc.Convolution(h, shape, "unknown"), jnp.asarray(b), 1e-2
    solve = functools.partial(jc.total_variation, *problem, hessian=5e-3, nonnegative=True, tol=0)
    gain = peers.scipy_gain(h, peers.fourier_angles(shape))
    return one_step(solve, functools.partial(common.filtering_pass, b, gain), race)


def gradient(shape: Shape, race: Callable, side: int = 3) -> Times:
    A, x = jc.Convolution(blur(side, side), shape), jnp.asarray(noise(*shape))
    both = jax.jit(jax.value_and_grad(lambda A, x: (A(x) ** 2).sum(), (0, 1)))
    return tuple(race(functools.partial(both, A, x), functools.partial(A, x)))


def solve_gradient(boundary: str, shape: Shape, race: Callable) -> Times:
    forward = solver(boundary, noise(*shape))[1]
    both = jax.jit(jax.value_and_grad(lambda *given: (jc.tikhonov(*given).x ** 2).sum(), (0, 1, 2)))
    return tuple(race(functools.partial(both, *forward.args), forward))


def cgls(shape: Shape, race: Callable) -> Times:
    import pylops

    b, h = noise(*shape), blur(15, 15)
    operator = pylops.signalprocessing.Convolve2D(shape, h, (7, 7), dtype="float32")
    mine, theirs = race(
        functools.partial(jc.cgls, jc.Convolution(h, shape, "zero"), jnp.asarray(b), STEPS),
        lambda: pylops.optimization.basic.cgls(operator, b.ravel(), niter=STEPS, tol=0)[0],
    )
    return mine / STEPS, theirs / STEPS


class Row(NamedTuple):
    work: str
    peer: str
    measure: Callable[..., Times]
    is_cost: bool = False  # Whether the figure is our time over the peer's, and not a speed-up.

    def figure(self, times: Times) -> float:
        return float(times[0] / times[1] if self.is_cost else times[1] / times[0])


bind = functools.partial
ROWS = {
    "periodic": Row(
        "Tikhonov, periodic",
        "the faster of `scipy.fft` and `cv2.dft`",
        bind(tikhonov, "periodic", [peers.scipy_periodic, peers.opencv_periodic]),
    ),
    "reflexive": Row(
        "Tikhonov, reflexive",
        "the faster of `scipy.fft` and `cv2.dct`",
        bind(tikhonov, "reflexive", [peers.scipy_reflexive, peers.opencv_reflexive]),
    ),
    "antireflective": Row(
        "Tikhonov, anti-reflective",
        "`scipy.fft`",
        bind(tikhonov, "antireflective", [peers.scipy_reblur]),
    ),
    "small": Row(
        "convolution and transpose, 3×3 to 7×7",
        "`cv2.filter2D`",
        bind(convolution, (3, 5, 7), [peers.filter2d]),
    ),
    "large": Row(
        "the same, 15×15 to 63×63",
        "the faster of that and `fftconvolve`",
        bind(convolution, (15, 31, 63), [peers.filter2d, peers.fftconvolve]),
    ),
    "richardson_lucy": Row("a Richardson-Lucy step", "scikit-image", richardson_lucy),
    "tv_hessian": Row(
        "a tv-hessian step, x ≥ 0, `unknown`", "time in `scipy.fft` passes", tv_hessian, True
    ),
    "gradient": Row(
        "value and gradient of a 3×3 convolution", "time in forward passes", gradient, True
    ),
}
IMAGE, STACK = (1024, 1024), (64, 128, 128)
EXTRAS = [
    Row("a CGLS step, 1024²", "PyLops", bind(cgls, IMAGE)),
    Row(
        "a Richardson-Lucy step, 64×128×128, with a PSF as large",
        "scikit-image",
        bind(richardson_lucy, STACK, taps=STACK),
    ),
    Row(
        "value and gradient of a 31×31 convolution, 1024²",
        "time in forward passes",
        bind(gradient, IMAGE, side=31),
        True,
    ),
    *(
        Row(
            f"value and gradient of Tikhonov in data, PSF and λ, {boundary}, 1024²",
            "time in forward solves",
            bind(solve_gradient, boundary, IMAGE),
            True,
        )
        for boundary in ("periodic", "reflexive", "antireflective")
    ),
]


def table(names: list[str], sizes: list[str], race: Callable[..., Any]) -> None:
    """Each cell is the figure, and our time in ms."""
    header("work", "peer", *(size.replace("x", "×") for size in sizes), "geometric mean")
    for line in (ROWS[name] for name in names):
        times = [line.measure(tuple(map(int, size.split("x"))), race) for size in sizes]
        cells = [f"{line.figure(pair):.1f} ({1e3 * pair[0]:.3g} ms)" for pair in times]
        row(line.work, line.peer, *cells, f"**{stats.gmean(list(map(line.figure, times))):.1f}**")


def extras(race: Callable[..., Any]) -> None:
    header("work", "peer", "ms", "figure")
    for line in EXTRAS:
        times = line.measure(race)
        row(line.work, line.peer, 1e3 * times[0], line.figure(times))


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
        ours, theirs = common.race(
            lambda: run([sys.executable, *line.split()]),
            lambda: run([sys.executable, "-c", SCRIPT]),
            rounds=5,
        )
    row("deblur --method tikhonov, 1024² PNG", "a scikit-image script", ours, ours / theirs)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*", default=list(ROWS))
    parser.add_argument("--sizes", default=SIZES)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--turn", type=float, default=0.2, help="seconds")
    given = parser.parse_args()
    if unknown := set(given.names) - {*ROWS, "extras", "command"}:
        parser.error(f"no row is named {unknown.pop()}. There are: {', '.join(ROWS)}.")
    # A turn outlasts the idle spinning of the threads that the last contestant used.
    race = functools.partial(common.race, rounds=given.rounds, budget=given.turn)
    print(f"{hardware()}; {describe()}")
    with scipy.fft.set_workers(-1):
        if names := [name for name in given.names if name in ROWS]:
            table(names, given.sizes.split(","), race)
        if "extras" in given.names:
            extras(race)
    if "command" in given.names:
        command()


if __name__ == "__main__":
    main()
