"""The times, in ms, behind `backend="auto"` and the choice of matrices or FFTs for a transform.

python -m experiments.crossover
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxconv as jc
from experiments.common import hardware, header, race, row
from jaxconv.transforms import trigonometric


def back_ends() -> None:
    header("data", "PSF", "stencil", "separable", "fft", "auto", "auto if separable")
    cases = [
        ((1024, 1024), (3, 5, 7, 9, 11, 15, 31, 63, 95)),
        ((2**20,), (15, 63, 127, 255)),
        ((96,) * 3, (3, 5, 7)),
    ]
    for shape, sizes in cases:
        x = jnp.asarray(np.random.default_rng(0).random(shape, np.float32))
        for k in sizes:
            make = functools.partial(jc.Convolution, np.ones((k,) * len(shape), "f"), shape)
            names = ["stencil"] * (k ** len(shape) < 400) + ["separable", "fft"]
            operators = [
                make(backend=n, structure="separable" if n == "separable" else "general")
                for n in names
            ]
            times = race(*(lambda A=A, x=x: A.T(A(x)) for A in operators), budget=0.05)
            cells = ["-"] * (3 - len(names)) + [500 * t for t in times]
            row(shape, k, *cells, make(structure="general").backend, make().backend)


def transforms() -> None:
    header("transform", "side", "matrices", "FFT")
    for kind in ("dct2", "dst1"):
        for n in (128, 256, 512, 1009, 1022, 1024, 2046):
            x, calls = jnp.ones((n, n)), []
            for limit in (n, 0):
                trigonometric._MATRIX = trigonometric._MATRIX_AWKWARD = limit
                apply = functools.partial(trigonometric.transform, kind, axes=(0, 1))
                calls.append(functools.partial(jax.jit(apply).lower(x).compile(), x))
            row(kind, n, *(1e3 * t for t in race(*calls, budget=0.05)))


if __name__ == "__main__":
    print(hardware())
    back_ends()
    transforms()
