"""The manual's pictures.

python -m experiments.pictures
"""

import numpy as np
from skimage import restoration

import jaxconv as jc
from experiments.common import PICTURES, gallery, psnr
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.sweeps.problems import Problem


def scored(name: str, x: np.ndarray, problem: Problem) -> tuple[str, np.ndarray]:
    return f"{name}: {psnr(x, problem.truth):.1f} dB", np.asarray(x)


if __name__ == "__main__":
    scene = jc.files.read("sample:camera").data[70:360, 130:420] / 255
    h = np.asarray(jc.psf.motion(15, 30))
    p = jc.make_problem(scene, h, 0.005)
    b = (p.observed.clip(0, 1) * 255).round() / 255
    jc.files.write(PICTURES / "shaken.png", b, force=True)
    tried = (restoration.wiener(b, h, balance) for balance in np.logspace(-4, 1, 21))
    wiener = max(tried, key=lambda x: psnr(x, p.truth))
    panels = {
        "observed": b,
        "scikit-image Wiener, oracle": wiener,
        "jaxconv, no options": jc.deblur(b, h).image,
    }
    gallery(PICTURES / "before-after.png", [[scored(*panel, p) for panel in panels.items()]], 3)

    methods = ["tv-hessian", "tv", "tikhonov", "richardson_lucy", "cgls"]
    panels = {"observed": b} | {name: jc.deblur(b, h, method=name).image for name in methods}
    cells = [scored(*panel, p) for panel in panels.items()]
    gallery(PICTURES / "methods.png", [cells[:3], cells[3:]], 2.8)

    p = jc.make_problem(scene[40:220, 60:240], "disk:radius=5", 0.003)
    cells = [scored("observed", p.observed, p)]
    for boundary in BOUNDARIES:
        A = jc.Convolution("disk:radius=5", p.truth.shape, boundary)
        cells.append(scored(boundary, A.crop(jc.tikhonov(A, p.observed, 1e-3, "gradient").x), p))
    gallery(PICTURES / "boundaries.png", [cells[:4], cells[4:]], 2.3)
