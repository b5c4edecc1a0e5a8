"""No call gives LAPACK a batch of large matrices on a CPU, since two such calls can hang it."""

import re

import jax
import numpy as np
import pytest
from reference import check_gradient

import jaxconv as jc
from jaxconv.kernels.dense import inverse, log_abs_determinant

CALLS = {
    "gcv": lambda h, b: jc.choose_lambda(jc.Convolution(h, b.shape, "unknown"), b, "gcv"),
    "evidence": lambda h, b: jc.log_evidence(jc.Convolution(h, b.shape, "unknown"), b, 0.1),
    "reblurring": lambda h, b: jc.tikhonov(jc.Convolution(h, b.shape), b, 0.1, strategy="reblur").x,
    "svd": lambda h, b: jc.tikhonov(jc.Convolution(h, b.shape, structure="separable"), b, 0.1).x,
}


@pytest.mark.parametrize("name", CALLS)
def test_matrices_go_one_at_a_time(name):
    gradient = jax.grad(lambda h, b: CALLS[name](h, b).sum())
    program = jax.jit(jax.vmap(gradient)).lower(np.ones((2, 3, 3), "f"), np.ones((2, 70, 70), "f"))
    operands = re.findall(r"custom_call @lapack.*: \(tensor<((?:\d+x)+)", program.as_text())
    shapes = [list(map(int, text.split("x")[:-1])) for text in operands]
    assert shapes or name != "svd"  # With the native kernel, only that needs LAPACK.
    assert all(np.prod(shape[:-2]) == 1 or shape[-1] < 4 for shape in shapes)


def test_derivatives_of_the_determinant_and_the_inverse(rng, x64):
    def loss(real, imaginary):
        matrices = real + 1j * imaginary
        slope = jax.jvp(log_abs_determinant, (matrices,), (matrices**2,))[1]
        return (log_abs_determinant(matrices) + slope).sum() + inverse(matrices).imag.sum()

    check_gradient(loss, list(rng.normal(size=(2, 3, 4, 4)) + 2 * np.eye(4)), rng)
