"""What a release offered: its signatures, its flags and its results.

`python tests/release/pins.py RELEASE`, run with that release installed, records them.
"""

import dataclasses
import inspect
import json
import re
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import ndimage

import jaxconv as jc

COMMANDS = ("deblur", "psf", "run", "solvable", "solve", "blur")
MODULES = ("psf", "transforms", "files", "priors", "noise", "metrics")
BOUNDARIES = ("zero", "periodic", "reflexive", "antireflective", "mirror", "replicate", "unknown")


def parameters(function):
    return [
        [
            p.name,
            p.kind.name,
            "function" if callable(p.default) and p.default is not p.empty else repr(p.default),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    if issubclass(thing, Exception):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    members = sorted(name for name in {*dir(thing), *fields} if not name.startswith("_"))
    return {"parameters": parameters(thing.__init__)[1:], "members": members}


def signatures():
    found = {}
    for module in (jc, *(getattr(jc, name) for name in MODULES if hasattr(jc, name))):
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = describe(thing)
    return found


def flags(command):
    from jaxconv.cli import _app

    app = _app()
    arguments = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
    return sorted({n for argument in arguments for n in argument.names if re.match("--?[a-z]", n)})


def _inputs():
    rng = np.random.default_rng(0)
    lopsided, even = rng.random((3, 4)) / 6, np.outer([1, 2, 1], [1, 4, 1]) / 24
    return lopsided, even, rng.random((6, 7)) + 0.2, rng.random((6, 7)) + 0.5


def scene_and_photograph():
    rng = np.random.default_rng(0)
    scene = 0.2 + 0.6 * (ndimage.gaussian_filter(rng.normal(size=(40, 40)), 3) > 0)
    return scene, ndimage.gaussian_filter(scene, 1.2) + rng.normal(0, 0.005, scene.shape)


def _photograph():
    return scene_and_photograph()[1]


def _first_calls():
    lopsided, even, b, w = _inputs()

    def blur(boundary, h=lopsided):
        return jc.Convolution(h, b.shape, boundary)

    def deblur(**options):
        return jc.deblur(_photograph(), "gaussian:sigma=1.2", boundary="reflexive", **options).image

    exact = {
        **{f"transpose {n}": lambda n=n: blur(n).T(b) for n in BOUNDARIES},
        "convolve": lambda: jc.convolve(b, lopsided, "antireflective", (0, 3)),
        "gaussian": lambda: jc.psf.gaussian((1, 2), angle=20),
        "disk": lambda: jc.psf.named("disk:radius=2.5"),
        "motion": lambda: jc.psf.motion(7, 30),
        "moffat": lambda: jc.psf.moffat(2, 3),
        "dct": lambda: jc.transforms.dct(b),
        "antireflective": lambda: jc.transforms.antireflective(b),
        "values": lambda: jc.diagonalize(blur("periodic")).values,
        "kronecker": lambda: jc.nearest_kronecker(blur("reflexive")).operator.psf,
        "tikhonov eigen": lambda: jc.tikhonov(blur("mirror", even), b, 0.1, "gradient").x,
        "tikhonov svd": lambda: jc.tikhonov(blur("unknown", even), b, 0.1).x,
        "tikhonov krylov": lambda: jc.tikhonov(blur("replicate"), b, 0.1, weights=w).x,
        "homogeneous": lambda: (
            jc.tikhonov(blur("antireflective", even), b, 1, strategy="homogeneous").x
        ),
        "tsvd": lambda: jc.tsvd(blur("reflexive", even), b, 0.3).x,
        "filter": lambda: jc.spectral_filter(blur("periodic"), b, lambda d: abs(d) ** 2).x,
        "gcv": lambda: jc.choose_lambda(blur("reflexive", even), b),
        "cgls": lambda: jc.cgls(blur("unknown"), b, 4, weights=w).x,
        "gmres": lambda: jc.gmres(blur("zero"), b, 3, strategy="reblur").residuals,
        "richardson_lucy": lambda: (
            jc.richardson_lucy(blur("unknown"), b, 6, background=0.1, accelerate=True).x
        ),
        "solve": lambda: jc.solve(blur("reflexive", "EMB"), b).x,
        "make_problem": lambda: jc.make_problem(b, even, noise=0.1, seed=3).observed,
        "deblur tikhonov": lambda: deblur(method="tikhonov", lam=0.01),
    }
    # An iteration that stops at a tolerance may take another path to it.
    settled = {
        "tv": lambda: (
            jc.total_variation(blur("unknown"), b, 0.02, hessian=0.01, nonnegative=True).x
        ),
        "tv steps": lambda: (
            jc.total_variation(blur("mirror"), b, 0.02, weights=w, iterations=9, tol=0).x
        ),
        "plug_and_play": lambda: jc.plug_and_play(blur("unknown", even), b, lambda x: 0.8 * x).x,
        "deblur lam": lambda: deblur(lam=1e-3),
    }
    return {name: (call, 1e-9) for name, call in exact.items()} | {
        name: (call, 1e-2 if name.startswith("deblur") else 1e-3) for name, call in settled.items()
    }


def _second_calls():
    lopsided, even, b, w = _inputs()
    A, priors, picture = jc.Convolution(lopsided, b.shape, "unknown"), jc.priors, _photograph()
    on_picture = jc.Convolution("gaussian:sigma=1.2", picture.shape, "unknown")

    @dataclasses.dataclass(frozen=True)
    class Ridge(jc.Method):
        name = "ridge"
        share: float = 2.0

        def solve(self, A, b, value, *, weights=None, x0=None, steps=None):
            return jc.tikhonov(A, b, self.share * value, weights=weights)

    class AtMost(priors.Prior):
        def prox(self, v, step):
            return jax.numpy.minimum(v, 0.7)

    def deblur(method, **options):
        plain = dict.fromkeys(["background", "gain", "saturation", "tone"], "off")
        options |= {"method": method, "boundary": "reflexive", "hot_pixels": False}
        return lambda: jc.deblur(picture, "gaussian:sigma=1.2", **plain, **options).image

    exact = {
        "varying": lambda: jc.VaryingConvolution([[lopsided, lopsided[::-1]]], b.shape)(b),
        "downsample": lambda: jc.Downsample((6, 6), 2).T(b[:3, :3]),
        "prox": lambda: jc.prox(A, b, A.T(b), 0.3, weights=w).x,
        "frames": lambda: jc.cgls(jc.stack([A, 2 * A]), np.stack([b, w]), 3).x,
        "stop_at": lambda: jc.richardson_lucy(A, b, 6, stop_at=4).residuals,
        "denoiser": lambda: jc.minimize(A, b, priors.Denoiser(lambda s, x: s * x, 0.8)).x,
        "deblur own": deblur(Ridge(), lam=0.01),
        "deblur tsvd": deblur("tsvd", lam=0.1),
        "deblur cgls": deblur("cgls", iterations=5),
        "deblur gmres": deblur("gmres", iterations=5),
    }
    settled = {
        "poisson": lambda: jc.minimize(A, b, priors.TV(0.05), jc.noise.Poisson(0.1, clip=1.1)).x,
        "own prior": lambda: jc.minimize(A, b, [priors.L1(0.01), AtMost()], tol=1e-7).x,
        "learned": lambda: jc.minimize(on_picture, picture, priors.Learned(0.005)).x,
        "deblur richardson_lucy": deblur("richardson_lucy", iterations=8),
        "deblur tv": deblur("tv", lam=1e-3, iterations=30),
    }
    tolerances = {"learned": 0.15}  # The shipped weights may change, but only for the better.
    return {name: (call, 1e-8) for name, call in exact.items()} | {
        name: (call, tolerances.get(name, 1e-3)) for name, call in settled.items()
    }


# Each call gives an array in float64, and comes with the tolerance that it must keep.
CALLS = {"05fbd58": _first_calls, "3e8b57d": _second_calls}


def record(release):
    folder = Path(__file__).parent / release
    folder.mkdir(exist_ok=True)
    interface = {"names": signatures(), "flags": {command: flags(command) for command in COMMANDS}}
    lines = ",\n".join(
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n }"
        for part, entries in interface.items()
    )
    (folder / "interface.json").write_text(f"{{\n{lines}\n}}\n")
    with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        np.savez_compressed(
            folder / "results.npz", **{k: call() for k, (call, _) in CALLS[release]().items()}
        )


if __name__ == "__main__":
    record(sys.argv[1])
