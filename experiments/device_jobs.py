"""Whole jobs, with every choice left to jaxconv, to run on a device and on the CPU."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from skimage import data

import jaxconv as jc
from experiments.device_cases import SHAKE
from jaxconv.core.host import convolved

Job = Callable[[jax.Device], Any]


def _restoring(scene: np.ndarray, psf: Any, told: Any = None, **options: Any) -> Job:
    @functools.cache
    def recorded() -> np.ndarray:
        blurred = convolved(scene, np.asarray(psf), "symmetric")
        return np.float32(blurred + np.random.default_rng(0).normal(0, 0.004, scene.shape))

    def job(place: jax.Device) -> Any:
        with jax.default_device(place):
            return jc.deblur(recorded(), psf if told is None else told, **options).image

    return job


def _gradient_in_torch(cut: Callable[[Any], Any], place: jax.Device) -> np.ndarray:
    """`cut` takes the data out of a larger tensor, so that it need not start or fill its memory."""
    import torch

    def restore(b: jax.Array, psf: jax.Array) -> jax.Array:
        return jc.tikhonov(jc.Convolution(psf, b.shape, "periodic"), b, 0.01).x

    where = {"dtype": torch.float32, "device": "cuda" if place.platform == "gpu" else "cpu"}
    b = cut(torch.tensor(data.camera()[:65, :65] / 255, **where))
    psf = torch.tensor(np.array(jc.psf.disk(2)), requires_grad=True, **where)
    with jax.default_device(place):
        jc.as_torch(jax.jit(restore))(b, psf).square().sum().backward()
    return psf.grad.cpu().numpy()


def jobs(size: int) -> dict[str, Job]:
    """The pictures have about `size` samples on a side."""
    camera = np.pad(data.camera()[60:, 120:] / 255, (0, size), "symmetric")[:size, :size]
    shake = jc.psf.named(SHAKE)
    beads = 1.0 * (np.random.default_rng(0).random((24, 64, 64)) < 2e-3)
    found = {
        "`deblur`, a photograph": _restoring(camera, shake),
        "`deblur`, `tv-hessian`": _restoring(camera, shake, method="tv-hessian"),
        "`deblur`, with no PSF": _restoring(camera, shake, "auto"),
        "`deblur`, a stack of beads": _restoring(beads, jc.psf.gaussian(1.2, ndim=3)),
        "`deblur`, a signal": _restoring(data.camera()[200] / 255, jc.psf.gaussian(2, ndim=1)),
    }
    cuts = {"whole": lambda b: b, "rows": lambda b: b[1:], "strided": lambda b: b.T[1::2, 3:]}
    for name, cut in cuts.items() if importlib.util.find_spec("torch") else ():
        found[f"a gradient through `as_torch`, {name}"] = functools.partial(_gradient_in_torch, cut)
    return found
