"""The two adapters, against PyTorch's own finite differences and its own operations."""

import copy
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxconv as jc
from jaxconv.core.snapshots import snapshot

torch = pytest.importorskip("torch")


def draw(rng, *shape, dtype=torch.float64):
    values = rng.random(shape) + (1j * rng.random(shape) if dtype.is_complex else 0)
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize(
    ("boundary", "structure"), [("antireflective", "symmetric"), ("zero", "general")]
)
def test_gradcheck_through_tikhonov_in_the_data_the_psf_and_lambda(boundary, structure, rng):
    @jax.jit
    def restore(b, psf, lam):
        A = jc.Convolution(psf, b.shape, boundary, structure=structure)
        return jc.tikhonov(A, b, lam, tol=1e-13).x

    inputs = draw(rng, 5, 4), draw(rng, 3, 3), draw(rng)
    assert torch.autograd.gradcheck(jc.as_torch(restore), inputs)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_forward_mode_and_second_derivatives(dtype, rng):
    blur = jc.as_torch(jax.jit(lambda x, psf: jc.convolve(x, psf, "mirror") ** 2))
    inputs = draw(rng, 4, dtype=dtype), draw(rng, 2, dtype=dtype)
    assert torch.autograd.gradcheck(blur, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(blur, inputs)


def test_torch_func_gives_the_operators_matrix():
    blur = jc.as_torch(jc.Convolution([1.0, 2, 3], (4,), "periodic"))
    matrix = sum(w * np.roll(np.eye(4), k, 0) for k, w in zip((-1, 0, 1), (1, 2, 3), strict=True))
    np.testing.assert_allclose(torch.func.vmap(blur, 1, 1)(torch.eye(4)), matrix, atol=1e-5)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        np.testing.assert_allclose(jacobian(blur)(torch.ones(4)), matrix, atol=1e-5)


def test_a_solver_keeps_its_other_arguments_and_returns_a_solution_of_tensors(rng):
    A, b = jc.Convolution([0.2, 0.6, 0.2], (6,)), draw(rng, 6, 2, dtype=torch.float32)
    mask = torch.arange(6) == 2
    found = jc.as_torch(jc.tikhonov)(A, b.T, 0.1, penalty="gradient", mask=mask)
    expected = jc.tikhonov(A, b.detach().numpy().T, 0.1, "gradient", mask=mask.numpy())
    assert found.converged.dtype == torch.bool and found.converged
    assert found.x.dtype == torch.float32 and found.method == expected.method
    np.testing.assert_allclose(found.x.detach(), expected.x, atol=1e-5)
    found.x.sum().backward()
    assert not b.grad[2].any() and b.grad[3].all()


def test_changing_a_result_in_place_leaves_the_gradient_right():
    x = torch.zeros(64, requires_grad=True)
    y = jc.as_torch(jnp.exp)(x)  # JAX keeps the result itself for the gradient.
    y.mul_(3).sum().backward()
    np.testing.assert_allclose(x.grad, 3)


SOLVES = {
    "data": lambda A, t: jc.tikhonov(A, t, 0.1).x,
    "operator": lambda A, t: A(t),
    "psf": lambda A, t: jc.Convolution(t[:3], A.shape)(np.arange(24.0)),
    "lambda": lambda A, t: jc.tikhonov(A, np.ones(24), t[0]).x,
    "weights": lambda A, t: jc.cgls(A, np.ones(24), 2, weights=t).x,
    "deblur": lambda A, t: jc.deblur(t, A.psf, method="tikhonov", lam=0.1, boundary="zero").image,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_a_tensor_works_unless_its_gradient_would_be_lost(solve, rng):
    A, tensor = jc.Convolution([0.2, 0.6, 0.2], (24,)), draw(rng, 24, dtype=torch.float32)
    expected = solve(A, tensor.detach().numpy())
    np.testing.assert_array_equal(solve(A, tensor.detach()), expected)
    with torch.no_grad():
        np.testing.assert_array_equal(solve(A, tensor), expected)
    with pytest.raises(jc.InputError, match="as_torch"):
        solve(A, tensor)


def test_a_bfloat16_tensor_is_read():
    assert jc.convolve(torch.ones(3, dtype=torch.bfloat16), [2.0]).tolist() == [2, 2, 2]


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_a_pytorch_function_under_jit_vmap_and_grad(dtype, rng):
    x = (rng.random((2, 3)) + (1j if dtype == "complex64" else 0)).astype(dtype)

    def loss(function, x, scale):
        one = lambda row: function({"x": row, "count": 2}, scale)  # noqa: E731
        return jnp.sum(abs(jax.lax.scan(lambda y, _: (jax.vmap(one)(y), _), x, length=2)[0]))

    theirs = jc.from_torch(lambda a, scale: torch.sin(a["x"] * a["count"]) * scale)
    with jax.enable_x64(dtype == "float64"):
        gradient = jax.jit(jax.value_and_grad(loss, (1, 2)), static_argnums=0)
        found = gradient(theirs, x, 0.5)
        expected = gradient(lambda a, scale: jnp.sin(a["x"] * a["count"]) * scale, x, 0.5)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=100 * np.finfo(dtype).eps)


def test_float64_survives_a_program_that_runs_on_another_thread(rng, x64):
    x = rng.random((600, 600)) / 20  # JAX runs a small program on the caller's thread.
    found = jax.jit(lambda x: jc.from_torch(torch.sin)(x @ x))(x)
    np.testing.assert_allclose(found, np.sin(x @ x), rtol=1e-12)


def test_a_modules_weights_are_trained_through_jax_and_back(rng):
    layer = torch.nn.Linear(3, 3).double()
    inner = jc.from_torch(lambda weights, x: torch.func.functional_call(layer, weights, x))
    outer = jc.as_torch(lambda weights, x: jnp.tanh(inner(weights, x)))
    x, weights = draw(rng, 3), dict(layer.named_parameters())
    found = torch.autograd.grad(outer(weights, x).sum(), [x, *weights.values()])
    expected = torch.autograd.grad(torch.tanh(layer(x)).sum(), [x, *weights.values()])
    torch.testing.assert_close(found, expected)


def test_a_pytorch_denoiser_is_trained_through_hqs(rng):
    denoiser = jc.from_torch(lambda weight, x, sigma: x - weight * sigma * torch.tanh(x))
    A = jc.Convolution([0.2, 0.6, 0.2], (5,), "periodic")

    @jax.jit
    def restore(weight, b):
        return jc.iterate(jc.method("hqs", denoiser=denoiser, params=weight), A, b, 0.1, 2).x

    assert torch.autograd.gradcheck(jc.as_torch(restore), (draw(rng), draw(rng, 5)))


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(reentrant):
    from torch.utils.checkpoint import checkpoint

    x = torch.tensor([1.0, 2.0], requires_grad=True)
    checkpoint(jc.as_torch(jnp.sin), x * x, use_reentrant=reentrant).sum().backward()
    torch.testing.assert_close(x.grad, 2 * x * (x * x).cos())


def test_torch_compile_and_autocast():
    layer, sine = torch.nn.Linear(3, 3), jc.as_torch(jax.jit(jnp.sin))

    def gradient(function):
        with torch.autocast("cpu"):
            loss = function(torch.ones(3)).sum()
        return torch.autograd.grad(loss, layer.weight)[0]

    found = gradient(torch.compile(lambda x: sine(layer(x)), backend="aot_eager"))
    torch.testing.assert_close(found, gradient(lambda x: layer(x).sin()), atol=0.02, rtol=0)


def test_wide_integers_keep_their_values():
    wide = torch.tensor([1, 2**40, -(2**35)])
    assert jc.as_torch(jnp.multiply)(wide[1:], 3).tolist() == [3 * 2**40, -3 * 2**35]


def test_backward_frees_what_the_solve_saved_unless_the_graph_is_retained():
    x = torch.rand(37, 41, requires_grad=True)
    loss = jc.as_torch(jax.jit(lambda x: jnp.sin(jnp.sin(x)).sum()))(x)
    saved = weakref.ref(loss.grad_fn.saved_tensors[-1])
    loss.backward(retain_graph=True)
    assert saved().shape == x.shape
    loss.backward()
    gc.collect()
    assert saved() is None and not any(array.shape == x.shape for array in jax.live_arrays())
    torch.testing.assert_close(x.grad, 2 * x.cos() * x.sin().cos())


@pytest.mark.parametrize("reached", ["itself", "by a function", "by forward"])
def test_a_module_that_draws_and_keeps_statistics_runs_as_in_pytorch(reached):
    nn = torch.nn
    torch.manual_seed(0)
    theirs = nn.Sequential(
        nn.ReLU(inplace=True),
        nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)),
        nn.Tanh(),
        nn.BatchNorm1d(4),
        nn.Dropout(0.5),
    )
    with torch.no_grad():
        theirs[1].parametrizations.weight.original.normal_()  # Its vectors have far to go.
    ours, x = copy.deepcopy(theirs), torch.randn(6, 4, requires_grad=True)
    torch.manual_seed(1)
    expected = theirs(theirs(x.clone()))
    (expected**3).sum().backward()
    next_draw = torch.rand(1)

    torch.manual_seed(1)
    ways = {"itself": ours, "by a function": lambda x: ours(x), "by forward": ours.forward}
    net = jc.from_torch(ways[reached])
    found = jax.jit(jax.grad(lambda x: (net(net(x)) ** 3).sum()))(x.detach().numpy())
    np.testing.assert_allclose(found, x.grad, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
    assert torch.rand(1) == next_draw


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_a_network_under_autocast_keeps_the_type_of_its_input(dtype):
    layer = torch.nn.Linear(2, 1)
    net, x = jc.from_torch(torch.autocast("cpu")(layer.forward)), jnp.ones(2, dtype)
    assert net(x).dtype == dtype
    slope = jax.grad(lambda x: net(x).sum())(x)
    np.testing.assert_allclose(np.float32(slope), layer.weight.detach()[0], atol=0.01)


def test_a_pytorch_denoiser_compiles_once():
    net, x = jc.from_torch(torch.tanh), np.ones(3, "f4")
    assert snapshot(net, x).code == snapshot(net, x).code
