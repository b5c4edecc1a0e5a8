"""`deblur` and `fit_psf` on public data that this repository does not hold.

    python -m experiments.real_data FOLDER [PICTURE.png]

FOLDER/camera-shake/*.npz each hold `observed`, `sharp` and `psf` (Levin, Weiss, Durand and
Freeman, CVPR 2009). FOLDER/science holds satellite.mat (RestoreTools) and bars_data.tif,
bars_kernel.tif and bars_actual.tif (EPFL Biomedical Imaging Group).
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal
from skimage import restoration

import jaxconv as jc
from experiments.common import gallery, hardware, header, psnr, race, relative_error, row


def peers(b: np.ndarray, h: np.ndarray, sharp: np.ndarray) -> list[float]:
    """The PSNR of scikit-image's methods, each at the best setting for this picture."""
    reach = 2 * max(h.shape)
    padded, inside = np.pad(b, reach, "symmetric"), (slice(reach, -reach),) * 2
    balances = np.logspace(-4, 1, 21)
    results = [
        (restoration.wiener(b, h, balance) for balance in balances),
        (restoration.wiener(padded, h, balance)[inside] for balance in balances),
        (restoration.richardson_lucy(b, h, steps) for steps in (1, 2, 3, 5, 10, 20, 40, 80)),
    ]
    return [max(psnr(x, sharp) for x in each) for each in results]


def camera_shake(folder: Path) -> list[list[tuple[str, np.ndarray]]]:
    header(
        "photograph",
        "input",
        "deblur",
        "Wiener, oracle",
        "padded",
        "Richardson-Lucy, oracle",
        "time over 500 RL steps",
        "residual, measured PSF",
        "fitted",
    )
    table, pictures = [], []
    for path in sorted(folder.glob("*.npz")):
        b, sharp, h = (np.load(path)[key] for key in ("observed", "sharp", "psf"))
        x = jc.deblur(b, h).image
        lucy = functools.partial(restoration.richardson_lucy, b, h, 500)
        ours, theirs = race(functools.partial(jc.deblur, b, h), lucy, rounds=1)
        frame = tuple(slice(k // 2, -(k // 2)) for k in h.shape)
        kernels = h, np.asarray(jc.fit_psf(sharp, b, h.shape).psf)
        residuals = [
            100 * relative_error(signal.convolve(sharp, k, "valid"), b[frame]) for k in kernels
        ]
        table.append(
            [psnr(b, sharp), psnr(x, sharp), *peers(b, h, sharp), ours / theirs, *residuals]
        )
        pictures.append([(path.stem, b), ("deblur", x)])
        row(path.stem, *table[-1])
    row("mean", *np.mean(table, 0))
    return [sum(pictures[i : i + 2], []) for i in range(0, len(pictures), 2)]


def compare(name: str, b: np.ndarray, h: np.ndarray, score: Callable[[np.ndarray], float]) -> list:
    x, top, h = jc.deblur(b, h).image, b.max(), h / h.sum()
    wiener = [restoration.wiener(b / top, h, v, clip=False) for v in np.logspace(-8, 4, 49)]
    lucy = [
        restoration.richardson_lucy(b / top, h, n, False) for n in (5, 10, 20, 40, 80, 160, 320)
    ]
    row(
        name,
        *(
            f"{v:.3f}"
            for v in (
                score(b),
                score(x),
                *(min(score(top * y) for y in ys) for ys in (wiener, lucy)),
            )
        ),
    )
    return [
        (title, (a.max(0) if a.ndim == 3 else a) / a.max())
        for title, a in ((name, b), ("deblur", x))
    ]


def science(folder: Path) -> list[tuple[str, np.ndarray]]:
    header("relative error", "input", "deblur", "Wiener, oracle", "Richardson-Lucy, oracle")
    b, h, truth = (
        jc.files.read(f"{folder}/satellite.mat:{key}").data for key in ("b", "PSF", "x_true")
    )
    pictures = compare("satellite", b, h, lambda x: relative_error(x, truth))
    b, h, bars = (
        jc.files.read(folder / f"bars_{key}.tif").data.astype(float)
        for key in ("data", "kernel", "actual")
    )
    return pictures + compare(
        "bars", b, h, lambda x: relative_error(x * (x * bars).sum() / (x * x).sum(), bars)
    )


if __name__ == "__main__":
    print(hardware())
    rows = [
        *camera_shake(Path(sys.argv[1]) / "camera-shake"),
        science(Path(sys.argv[1]) / "science"),
    ]
    if len(sys.argv) > 2:
        gallery(Path(sys.argv[2]), rows, 3.4)
