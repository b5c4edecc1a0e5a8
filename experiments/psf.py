"""How well PSFs are found: blind, from stars, and from the optics.

    python -m experiments.psf PART

PART is shake DATA, simulated, wide, sharp, stars, optics, unknown DATA OUT, or picture.
DATA holds camera-shake/*.npz (Levin et al., 2009; `observed`, `sharp` and `psf`) and
unknown-blur/. `optics` needs the psfmodels package. `picture` redraws docs/img/psf.png.
"""

import itertools
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage, signal, special
from skimage import color, data

import jaxconv as jc
from experiments.common import PICTURES, gallery, hardware, header, row
from jaxconv.cli import main

SCENES = ("camera", "astronaut", "coffee", "chelsea", "rocket")


def aligned_psnr(x: np.ndarray, truth: np.ndarray, rim: int = 15) -> float:
    """Levin et al.'s score: without the rim, and at the best shift, to a quarter of a sample."""
    x, inner, reach = np.clip(x, 0, 1).astype(float), truth[rim:-rim, rim:-rim], rim // 2 + 1
    near = x[rim - reach : reach - rim, rim - reach : reach - rim]
    squares = signal.correlate(near**2, np.ones(inner.shape), "valid")
    errors = squares - 2 * signal.correlate(near, inner.astype(float), "valid")
    whole = np.array(np.unravel_index(errors.argmin(), errors.shape)) - reach
    shifted = (
        ndimage.shift(x, -(whole + part), order=1)[rim:-rim, rim:-rim]
        for part in itertools.product(np.arange(-3, 4) / 4, repeat=2)
    )
    return float(-10 * np.log10(min(np.mean((y - inner) ** 2) for y in shifted)))


def scene(name: str, side: int) -> np.ndarray:
    picture = getattr(data, name)()
    picture = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    return picture[tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in picture.shape)]


def photographed(name: str, h: np.ndarray, side: int = 256) -> tuple[np.ndarray, np.ndarray]:
    """The part of a blurred scene that saw no boundary, with 0.5% noise, and its truth."""
    sharp, reach = scene(name, side + len(h) - 1), len(h) // 2
    b = signal.fftconvolve(sharp, h, "valid")
    truth = sharp[reach : reach + b.shape[0], reach : reach + b.shape[1]]
    return (b + np.random.default_rng(0).normal(0, 0.005, b.shape)).astype("f4"), truth


def random_shake(extent: float, seed: int) -> np.ndarray:
    """A path whose velocity wanders smoothly, drawn with its centre of mass in the middle."""
    rng = np.random.default_rng(seed)
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 2000)), 150)
    path = (velocity + 0.6 * velocity.std() * rng.normal(size=(2, 1))).cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * extent / np.ptp(path, axis=1).max()
    reach = int(np.abs(path).max()) + 3
    h = np.histogram2d(*path, bins=[np.arange(-reach, reach + 2) - 0.5] * 2)[0]
    return ndimage.gaussian_filter(h / h.sum(), 0.5)


def compare(cases: list[tuple[str, np.ndarray, np.ndarray, np.ndarray]], rim: int = 15) -> None:
    header("case", "input, dB", "blind", "true PSF", "found", "estimate, CPU s", "with deblur")
    jc.estimate_psf(cases[0][1])
    scores = []
    for name, b, truth, h in cases:
        start = time.process_time()
        fit = jc.estimate_psf(b)
        estimated = time.process_time() - start
        blind = jc.deblur(b, fit.psf).image
        start = time.process_time()
        jc.deblur(b, fit.psf)  # Again, now that it is compiled for this size of PSF.
        both = estimated + time.process_time() - start
        scores.append([aligned_psnr(x, truth, rim) for x in (b, blind, jc.deblur(b, h).image)])
        found = fit.kind + "".join(f" {value:.2f}" for value in fit.params.values())
        row(name, *scores[-1], found + ("" if fit.converged else ", doubtful"), estimated, both)
    row("mean", *map(float, np.mean(scores, 0)), "", "", "")


def shake(folder: str) -> None:
    files = {path.stem: np.load(path) for path in sorted(Path(folder).glob("camera-shake/*.npz"))}
    compare([(name, f["observed"], f["sharp"], f["psf"]) for name, f in files.items()])


def simulated() -> None:
    texts = [f"disk:radius={radius}" for radius in (2.5, 4, 6.5, 9)]
    texts += [
        f"motion:length={n},angle={turn}" for n, turn in ((7, 100), (13, 0), (21, 35), (31, 160))
    ]
    pairs = [(text, np.asarray(jc.psf.named(text), float)) for text in texts]
    compare(
        [
            (f"{name}, {text}", *photographed(name, h), h)
            for name, (text, h) in zip(itertools.cycle(SCENES), pairs)
        ]
    )


def wide() -> None:
    shakes = [("camera", 40), ("astronaut", 60), ("camera", 60)]
    psfs = [random_shake(extent, seed) for seed, (_, extent) in enumerate(shakes)]
    compare(
        [
            (f"{name}, shake of {extent}", *photographed(name, h, 512), h)
            for (name, extent), h in zip(shakes, psfs, strict=True)
        ],
        rim=30,
    )


def sharp() -> None:
    header("scene", "found", "result against the input, dB")
    for name in SCENES:
        x = scene(name, 256).astype("f4")
        fit = jc.estimate_psf(x)
        change = np.mean((jc.deblur(x, fit.psf).image - x) ** 2, dtype=float)
        row(name, fit.kind, float(-10 * np.log10(change + 1e-20)))


def star_field(fwhm: float, seed: int, side: int = 256) -> tuple[np.ndarray, np.ndarray]:
    """60 elongated Moffat stars, a galaxy and a sloping sky, with photon noise, and the PSF."""

    def star(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        squared = ((0.8 * x + 0.6 * y) / 1.15) ** 2 + (0.8 * y - 0.6 * x) ** 2
        return (1 + 4 * (2 ** (1 / 3) - 1) * squared / fwhm**2) ** -3

    rng, (y, x) = np.random.default_rng(seed), np.indices((side, side))
    h = star(*np.mgrid[-60:61, -60:61])
    light = 200 + 0.3 * x + 0.15 * y + 800 * np.exp(-np.hypot(y - 120, (x - 140) / 1.5) / 12)
    for (p, q), flux in zip(rng.uniform(0, side, (60, 2)), np.geomspace(3e3, 3e5, 60), strict=True):
        light += flux * star(y - p, x - q) / h.sum()
    return rng.poisson(light), h / h.sum()


def stars() -> None:
    header("FWHM", "stars used", "error, %: median of 5 fields", "worst")
    for fwhm in (1.6, 2.5, 3.5, 5.0):
        counts, errors = [], []
        for seed in range(5):
            field, h = star_field(fwhm, seed)
            fit = jc.estimate_psf(field, "stars")
            found = np.pad(fit.psf, [((len(h) - n) // 2,) * 2 for n in fit.psf.shape])
            counts.append(int(fit.params["count"]))
            errors.append(100 * np.linalg.norm(found - h) / np.linalg.norm(h))
        row(fwhm, f"{min(counts)} to {max(counts)}", float(np.median(errors)), float(max(errors)))


def optics() -> None:
    import psfmodels

    header("widefield against", "largest difference, % of the peak")
    h = np.asarray(jc.psf.widefield(0.1, 0.5, 1.0, (5, 0.2, 0.2), 61))
    h, steps = h / h.max(), np.arange(1, 31)
    v = 2 * np.pi * 0.1 / 0.5 * 0.2 * steps
    row("Airy, NA 0.1", 100 * float(abs(h[30, 30, 31:] - (2 * special.j1(v) / v) ** 2).max()))
    row("sinc², NA 0.1", 100 * float(abs(h[31:, 30, 30] - np.sinc(0.05 * steps) ** 2).max()))
    glass = dict.fromkeys(("ni", "ni0", "ng", "ng0"), 1.515)
    for dz, dx, sample in (0.1, 0.05, 1.515), (0.1, 0.065, 1.33), (0.2, 0.08, 1.515):
        h = jc.psf.widefield(1.4, 0.52, 1.515, (dz, dx, dx), (31, 63, 63), sample_index=sample)
        peer = psfmodels.make_psf(31, 63, dxy=dx, dz=dz, NA=1.4, wvl=0.52, ns=sample, **glass)
        gap = abs(np.asarray(h) / float(h.max()) - peer / peer.max()).max()
        row(f"psfmodels, NA 1.4, {dz} × {dx} µm, sample index {sample}", 100 * float(gap))


def unknown(folder: str, out: str) -> None:
    """There is no truth: restore each picture with no options, to be looked at."""
    main(["deblur", *map(str, sorted(Path(folder).glob("unknown-blur/*"))), "-o", out])


def picture() -> None:
    h = random_shake(21, 3)
    b, _ = photographed("astronaut", h, 480)
    found = np.asarray(jc.estimate_psf(b).psf)
    true, estimated = (np.pad(k / k.max(), (45 - len(k)) // 2) ** 0.5 for k in (h, found))
    face = np.s_[:256, 80:336]
    panels = [("shaken", b[face]), ("restored with no PSF", jc.deblur(b, found).image[face])]
    gallery(PICTURES / "psf.png", [[*panels, ("estimated PSF", estimated), ("true PSF", true)]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print(hardware())
    parts = {
        f.__name__: f for f in (shake, simulated, wide, sharp, stars, optics, unknown, picture)
    }
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
