"""Every kind of operator against a dense matrix that NumPy builds."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from reference import BOUNDARIES, blur, check_gradient, close, dense, penalty_matrix

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")
SHAPE = (5, 6)
RNG = np.random.default_rng(1)
H, G, WEIGHTS = RNG.random((3, 2)), RNG.random((3, 2)), RNG.random(SHAPE) + 0.5
GRID = RNG.random((2, 3, 3, 2))


class Vignette(jc.LinearOperator):
    def __init__(self, weights):
        self.weights = weights
        self.shape = self.input_shape = weights.shape

    def __call__(self, x):
        assert x.shape == self.shape  # It is never handed a batch.
        return self.weights * x


@functools.partial(jax.tree_util.register_dataclass, data_fields=["phase"], meta_fields=[])
@dataclasses.dataclass(frozen=True)
class Turn(jc.LinearOperator):
    phase: float
    shape = input_shape = SHAPE

    def __call__(self, x):
        return jnp.exp(1j * self.phase) * x[::-1]


def matrix_of(function, shape):
    return np.stack([function(u).ravel() for u in np.eye(np.prod(shape)).reshape(-1, *shape)], 1)


def varying(x, psfs, boundary):
    def hat(nodes, node, n):
        return np.interp(np.arange(n), np.linspace(0, n - 1, nodes), np.eye(nodes)[node])

    counts, total = psfs.shape[: x.ndim], 0
    for node in np.ndindex(counts):
        weight = functools.reduce(np.multiply.outer, map(hat, counts, node, x.shape))
        total = total + blur(weight * x, psfs[node], boundary)
    return total


def conv(h, boundary, shape=SHAPE):
    return jc.Convolution(h, shape, boundary, structure="general")


def running_sum(weights, x):
    return jnp.cumsum(weights * x, 1)[1:]


CASES = {
    "sum": (
        lambda: conv(H, "zero") - 2 * conv(G, "mirror") + Vignette(WEIGHTS) / 2,
        lambda x: blur(x, H, "zero") - 2 * blur(x, G, "mirror") + WEIGHTS * x / 2,
    ),
    "frames": (
        lambda: jc.Downsample(SHAPE, 2, (0, 1)) @ jc.stack([conv(h, "unknown") for h in (H, G)]),
        lambda x: np.stack([blur(x, h, "unknown")[::2, 1::2] for h in (H, G)]),
    ),
    "transpose": (
        lambda: conv(H, "unknown").T,
        lambda x: dense(H, SHAPE, "unknown").T @ x.ravel(),
    ),
    "complex": (
        lambda: (Turn(0.3) @ conv(H + 1j * G, "replicate")).H,
        lambda x: np.exp(-0.3j) * dense(H - 1j * G, SHAPE, "replicate").T @ x[::-1].ravel(),
    ),
    "function": (
        lambda: jc.linear_operator(running_sum, SHAPE, WEIGHTS),
        lambda x: np.cumsum(WEIGHTS * x, 1)[1:],
    ),
    "varying": (
        lambda: jc.VaryingConvolution(GRID, SHAPE, "unknown"),
        lambda x: varying(x, GRID, "unknown"),
    ),
    "axes": (
        lambda: np.float64(2) * jc.Convolution(H, (9, 4, 3, 2), "unknown", axes=(2, 1)),
        lambda x: 2 * blur(x, H.T[..., None], "unknown"),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_products_and_tikhonov_match_the_matrix(name, rng):
    A, matrix = CASES[name][0](), matrix_of(CASES[name][1], CASES[name][0]().input_shape)
    x, y = (rng.normal(size=(2, *shape)).astype(matrix.dtype) for shape in (A.input_shape, A.shape))
    close(A(x).reshape(2, -1), x.reshape(2, -1) @ matrix.T)
    close(np.vdot(A.H(y), x), np.vdot(y, A(x)))
    close(A.T(y).reshape(2, -1), y.reshape(2, -1) @ matrix)
    assert (
        np.linalg.norm(matrix, 2)
        <= jax.jit(lambda A: A.norm_bound())(A)
        < 5 * np.abs(matrix).sum(1).max()
    )
    found = jc.tikhonov(A, y[0], 0.1)
    normal = matrix.conj().T @ matrix + 0.1 * np.eye(matrix.shape[1])
    assert found.converged
    close(found.x.ravel(), np.linalg.solve(normal, matrix.conj().T @ y[0].ravel()), 1e-9)


@pytest.mark.parametrize("boundary", BOUNDARIES[:-1])
def test_a_varying_blur_follows_its_formula_under_each_boundary(boundary, rng):
    for shape, counts, taps in [((9, 5), (4, 1), (4, 7))] + [((3,), (2,), (9,))] * (
        boundary == "antireflective"
    ):
        x, psfs = rng.normal(size=shape), rng.normal(size=counts + taps)
        close(jc.VaryingConvolution(psfs, shape, boundary)(x), varying(x, psfs, boundary))


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_prox_matches_a_dense_solve(boundary, rng):
    h = np.array([[0, 1, 0], [1, 3, 1], [0, 1, 0]]) / 5  # Its eigenbasis may not be orthogonal.
    A, matrix = jc.Convolution(h, SHAPE, boundary), dense(h, SHAPE, boundary)
    b, z = rng.normal(size=SHAPE), rng.normal(size=A.input_shape)
    normal = matrix.T @ matrix + 0.3 * np.eye(z.size)
    expected = np.linalg.solve(normal, matrix.T @ b.ravel() + 0.3 * z.ravel())
    close(jc.prox(A, b, z, 0.3).x.ravel(), expected, 1e-9)


def test_the_other_solvers_and_the_adapters_take_a_composition(rng):
    A = Vignette(WEIGHTS) @ conv(H, "zero")
    matrix, b = WEIGHTS.reshape(-1, 1) * dense(H, SHAPE, "zero"), rng.random(SHAPE)
    close(A.to_dense(), matrix)
    close(jc.as_scipy(A).rmatvec(b.ravel()), matrix.T @ b.ravel())
    close(jc.as_lineax(A).as_matrix(), matrix)
    rough = penalty_matrix(SHAPE, "zero", "gradient", "transpose")
    expected = np.linalg.solve(matrix.T @ matrix + rough, matrix.T @ b.ravel())
    close(jc.tikhonov(A, b, 1, "gradient").x.ravel(), expected, 1e-9)
    for found, direction in (
        (jc.cgls(A, b, 1), matrix.T @ b.ravel()),
        (jc.gmres(A, b, 1), b.ravel()),
    ):
        image = matrix @ direction
        close(found.x.ravel(), direction * (image @ b.ravel()) / (image @ image))
    step = matrix.T @ (b.ravel() / matrix.sum(1)) / matrix.sum(0)
    close(jc.richardson_lucy(A, b, 1, x0=1).x.ravel(), step)
    solved = lineax.linear_solve(jc.as_lineax(Vignette(jnp.asarray(WEIGHTS))), jnp.asarray(b))
    close(solved.value, b / WEIGHTS)


def test_gradients_reach_the_leaves_of_a_composition(rng):
    def loss(psfs, weights, factor, b):
        blurred = Vignette(weights) @ jc.VaryingConvolution(psfs, SHAPE)
        return (jc.tikhonov(factor * (jc.Downsample(SHAPE, 2) @ blurred), b, 0.1).x ** 3).sum()

    check_gradient(loss, [GRID, WEIGHTS, 0.7, rng.random((3, 3))], rng)


def test_new_leaves_do_not_recompile_and_can_be_mapped_over(rng):
    def make(weights):
        return jc.Downsample(SHAPE, 2) @ jc.linear_operator(jnp.multiply, SHAPE, weights)

    chex.clear_trace_counter()
    apply = jax.jit(chex.assert_max_traces(lambda A: A(np.ones(SHAPE)), n=1))
    operators = [make(w) for w in (WEIGHTS, 2 * WEIGHTS)]
    close(apply(operators[1]), 2 * apply(operators[0]))
    both = jax.tree.map(lambda *leaves: np.stack(leaves), *operators)
    close(jax.vmap(lambda A: A(np.ones(SHAPE)))(both)[1], 2 * WEIGHTS[::2, ::2])


def test_channels_last_keeps_the_direct_solve_and_each_channel_apart(rng):
    b, mask = rng.random((2, *SHAPE, 3)), rng.random((*SHAPE, 1)) < 0.2
    last, first = (
        jc.Convolution(H, s, "periodic", axes=a) for s, a in [(b.shape, (1, 2)), (SHAPE, (0, 1))]
    )
    assert type(first) is jc.Convolution and jc.tikhonov(last, b, 0.1).route == "eigen"
    close(jc.convolve(b, H, "periodic", axes=(1, 2))[1, ..., 2], blur(b[1, ..., 2], H, "periodic"))
    found = jc.tikhonov(last, b, 0.1, "gradient", mask=mask).x[1, ..., 2]
    matrix = dense(H, SHAPE, "periodic") * ~mask.reshape(-1, 1)
    normal = matrix.T @ matrix + 0.1 * penalty_matrix(SHAPE, "periodic", "gradient", "transpose")
    close(found.ravel(), np.linalg.solve(normal, matrix.T @ b[1, ..., 2].ravel()), 1e-9)


def test_a_swapped_psf_is_projected_onto_a_structure_that_was_named():
    named = jc.Convolution([1, 3, 1], 4, "zero", structure="symmetric")
    A = jax.tree.map(lambda _: jnp.array([0.0, 2, 4]), named)
    close(A.to_dense(), dense([2.0, 2, 2], (4,), "zero"))


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision_comes_back_as_it_went_in(half):
    A, b = jc.Convolution([1, 2, 1], 4, "zero"), jnp.array([4, 8, 12, 11], half)
    for result, expected in [(A(b), [16, 32, 43, 34]), (jc.tikhonov(A, b, 0).x, [1, 2, 3, 4])]:
        assert result.dtype == half
        close(np.float32(result), expected, 1e-2)


def test_a_masked_arrays_mask_joins_the_given_one_or_is_refused():
    A, b = jc.Convolution([1], 3), np.ma.masked_equal([2.0, -99, 77], -99)
    close(jc.tikhonov(A, b, 1, mask=[0, 0, 1]).x, [1, 0, 0], 1e-9)
    for call in (A, lambda b: jc.tsvd(A, b, 0.1), lambda b: jc.solve(A, b), jc.transforms.dct):
        with pytest.raises(jc.InputError, match="masked array"):
            call(b)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda A: jc.tsvd(A, WEIGHTS, 0.1), "diagonal form"),
        (lambda A: jc.spectral_filter(A, WEIGHTS, abs), "diagonal form"),
        (lambda A: jc.solve(A, WEIGHTS), "diagonal form"),
        (lambda A: jc.diagonalize(A), "diagonal form"),
        (lambda A: jc.nearest_kronecker(A), "diagonal form"),
        (lambda A: jc.tikhonov(A, WEIGHTS, 1, basis="svd"), "diagonal form"),
        (lambda A: jc.tikhonov(A, WEIGHTS, 1, strategy="reblur"), "single Convolution"),
        (lambda A: jc.cgls(A, WEIGHTS, 10**20), "past the limit"),
        (lambda A: jc.cgls(WEIGHTS, WEIGHTS), "Expected an operator"),
        (lambda A: jc.gmres(jc.Downsample(SHAPE, 2), np.ones((3, 3))), "one shape"),
        (lambda A: jc.richardson_lucy(-A, WEIGHTS), "negative"),
        (lambda A: A @ WEIGHTS, r"call A\(x\)"),
        (lambda A: A @ jc.Downsample(SHAPE, 2), "Build A for"),
        (lambda A: A + jc.Downsample(SHAPE, 2), "same shapes"),
        (lambda A: A * A, "A @ B"),
        (lambda A: jc.stack([]), "at least one"),
        (lambda A: jc.Downsample(SHAPE, 0), "at least 1"),
        (lambda A: jc.Downsample(SHAPE, (2, 2, 2)), "one for each axis"),
        (lambda A: jc.linear_operator(jnp.square, SHAPE), "not linear"),
        (lambda A: jc.linear_operator(lambda x: x + 1, SHAPE), "not linear"),
        (lambda A: jc.linear_operator(np.fft.fft, SHAPE), "jax.numpy"),
        (lambda A: jc.VaryingConvolution(GRID[0], SHAPE), "grid axis"),
        (lambda A: jc.Convolution(H, SHAPE, axes=(0, 2)), "different axes"),
        (lambda A: jc.Convolution(H, SHAPE, axes=0), "names 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call(Vignette(WEIGHTS))
