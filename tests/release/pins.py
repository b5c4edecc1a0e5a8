"""What a release offered: its signatures, its flags and its results.

`python tests/release/pins.py FOLDER`, run with a release installed, records them.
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

COMMANDS = ("deblur", "run", "solvable", "solve", "blur")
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
    for module in (jc, jc.psf, jc.transforms, jc.files):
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


def _photograph():
    rng = np.random.default_rng(0)
    scene = 0.2 + 0.6 * (ndimage.gaussian_filter(rng.normal(size=(40, 40)), 3) > 0)
    return ndimage.gaussian_filter(scene, 1.2) + rng.normal(0, 0.005, scene.shape)


def calls():
    """Each gives an array in float64, and comes with the tolerance that it must keep."""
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


def record(folder):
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
            folder / "results.npz", **{k: call() for k, (call, _) in calls().items()}
        )


if __name__ == "__main__":
    record(Path(sys.argv[1]))
