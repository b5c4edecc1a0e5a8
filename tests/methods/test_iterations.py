"""Each iteration against its published recurrence, written with dense matrices."""

import numpy as np
import pytest
from reference import check_gradient, close, dense, error, photograph
from scipy import optimize

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(3)
H, SHAPE = RNG.random((3, 2)) / 3, (5, 6)
B, W = RNG.random(SHAPE) + 0.5, RNG.random(SHAPE) + 0.2
b, root_w = B.ravel(), np.sqrt(W).ravel()


def operator(boundary):
    """A, its matrix, and the matrix of the flipped operator."""
    flipped = dense(np.flip(H), SHAPE, boundary, [(k - 1) // 2 for k in H.shape])
    return jc.Convolution(H, SHAPE, boundary), dense(H, SHAPE, boundary), flipped


def krylov_basis(matrix, start, count):
    basis = np.empty((len(start), 0))
    for _ in range(count):
        basis = np.linalg.qr(np.column_stack([basis, start]))[0]
        start = matrix @ basis[:, -1]
    return basis


def best_in(basis, matrix, right, lam=0.0):
    stacked = np.vstack([matrix @ basis, lam**0.5 * np.eye(basis.shape[1])])
    return basis @ np.linalg.lstsq(stacked, np.r_[right, np.zeros(basis.shape[1])])[0]


def solved(name, A, steps, weights=None, noise_std=None, **options):
    method = jc.method(name, **options)
    return jc.iterate(method, A, B, steps, weights=weights, noise_std=noise_std, x0=0).x.ravel()


@pytest.mark.parametrize("boundary, strategy", [("unknown", None), ("antireflective", "reblur")])
def test_landweber(boundary, strategy):
    A, matrix, flipped = operator(boundary)
    back, x = flipped if strategy else matrix.T, np.zeros(matrix.shape[1])
    for _ in range(6):
        x += 0.4 * back @ (W.ravel() * (b - matrix @ x))
    close(solved("landweber", A, 6, W, strategy=strategy, step_size=0.4), x)


def test_landwebers_own_step_is_one_over_the_largest_eigenvalue():
    A, matrix, _ = operator("antireflective")
    close(solved("landweber", A, 1), matrix.T @ b / np.linalg.norm(matrix, 2) ** 2, 1e-2)


def test_a_divergence_is_reported_and_stays_finite():
    found = jc.iterate(jc.method("landweber", step_size=1e3), operator("zero")[0], B, 500)
    assert not found.converged and found.iterations < 10 and np.isfinite(found.x).all()


@pytest.mark.parametrize("strategy", ["plain", "reblur"])
def test_range_restricted_gmres(strategy):
    A, matrix, flipped = operator("reflexive")
    right = flipped if strategy == "reblur" else np.eye(b.size)
    square = matrix @ right
    found = jc.iterate(jc.method("rrgmres", strategy=strategy), A, B, 4)
    x = right @ best_in(krylov_basis(square, square @ b, 4), square, b)
    close(found.x.ravel(), x, 1e-10)
    close(found.history["residual"][-1], np.linalg.norm(matrix @ x - b), 1e-10)


def test_mrnsd():
    A, matrix, _ = operator("unknown")
    data = b - 0.9  # So that samples reach zero.
    flat = matrix.sum(1)
    x, limited = np.full(matrix.shape[1], flat @ data / (flat @ flat)), 0
    for _ in range(12):
        gradient = matrix.T @ (matrix @ x - data)
        direction = -x * gradient
        best = -(gradient @ direction) / np.linalg.norm(matrix @ direction) ** 2
        length = min(best, *(-x[direction < -1e-14] / direction[direction < -1e-14]))
        x, limited = x + length * direction, limited + (length < best)
    found = jc.iterate("mrnsd", A, data.reshape(SHAPE), 12).x
    assert limited and found.min() >= 0
    close(found.ravel(), x, 1e-9)


def test_hybrid_lsqr_is_tikhonov_on_the_krylov_space():
    A, matrix, _ = operator("unknown")
    matrix, right = root_w[:, None] * matrix, root_w * b
    basis = krylov_basis(matrix.T @ matrix, matrix.T @ right, 5)
    close(solved("hybrid_lsqr", A, 5, W, damping=0.03), best_in(basis, matrix, right, 0.03), 1e-10)


@pytest.mark.parametrize("name", ["hybrid_lsqr", "hybrid_gmres"])
def test_a_hybrid_meets_the_discrepancy_principle_on_its_space(name):
    A, matrix, _ = operator("zero")
    square, start = (matrix, b) if name == "hybrid_gmres" else (matrix.T @ matrix, matrix.T @ b)
    found = jc.iterate(name, A, B, 3, noise_std=0.3)
    basis = krylov_basis(square, start, int(found.iterations))

    def excess(lam):
        return np.linalg.norm(matrix @ best_in(basis, matrix, b, lam) - b) - 0.303 * b.size**0.5

    close(
        found.x.ravel(), best_in(basis, matrix, b, optimize.brentq(excess, 0, 9, xtol=1e-14)), 1e-8
    )


def test_a_hybrid_minimises_weighted_gcv():
    A, matrix, _ = operator("zero")
    weights = []
    for k in range(1, 5):
        basis = krylov_basis(matrix.T @ matrix, matrix.T @ b, k)
        powers = np.linalg.svdvals(matrix @ basis) ** 2

        def score(log_lam, weight, basis=basis, powers=powers, k=k):
            x, lam = best_in(basis, matrix, b, np.exp(log_lam)), np.exp(log_lam)
            free = k + 1 - weight * (powers / (powers + lam)).sum()
            return np.linalg.norm(matrix @ x - b) ** 2 / free**2

        def slope(weight, t=np.log(powers.min())):  # noqa: B008
            return score(t + 1e-5, weight) - score(t - 1e-5, weight)

        weights.append(optimize.brentq(slope, 0, 1) if slope(1) < 0 else 1)
    best = optimize.minimize_scalar(score, (-8, -2), args=(np.mean(weights),), tol=1e-12).x
    close(solved("hybrid_lsqr", A, 4), best_in(basis, matrix, b, np.exp(best)), 1e-6)


def tikhonov_step(matrix, r, alpha):
    return matrix.T @ np.linalg.solve(matrix @ matrix.T + alpha * np.eye(len(r)), r)


def test_iterated_tikhonov_with_a_geometric_sequence():
    A, matrix, _ = operator("periodic")
    x = np.zeros(b.size)
    for k in range(5):
        x += tikhonov_step(matrix, b - matrix @ x, 0.3 * 0.6**k)
    close(solved("iterated_tikhonov", A, 5, alpha=0.3, decay=0.6), x, 1e-10)


def test_iterated_tikhonov_adapts_to_the_noise():
    A, matrix, _ = operator("periodic")
    x, noise = np.zeros(b.size), 0.1 * b.size**0.5
    while np.linalg.norm(r := b - matrix @ x) > 1.01 * noise:
        share = max(0.7, 0.002 + 1.001 * noise / np.linalg.norm(r))

        def excess(alpha, r=r, share=share):
            left = r - matrix @ tikhonov_step(matrix, r, alpha)
            return np.linalg.norm(left) - share * np.linalg.norm(r)

        x += tikhonov_step(matrix, r, optimize.brentq(excess, 1e-9, 1e3, xtol=1e-14))
    close(solved("iterated_tikhonov", A, 40, noise_std=0.1), x, 1e-7)


def test_a_number_preconditions_by_the_filtered_inverse():
    A, matrix, _ = operator("periodic")
    inverse = np.linalg.solve(matrix.T @ matrix + 0.05 * np.eye(b.size), matrix.T)
    x = best_in(krylov_basis(inverse @ matrix, inverse @ b, 3), matrix, b)
    for solver in jc.cgls, jc.gmres:
        close(solver(A, B, 3, preconditioner=0.05).x.ravel(), x, 1e-10)


def test_landweber_and_mrnsd_take_the_filtered_inverse_too():
    A, matrix, _ = operator("periodic")
    metric = np.linalg.inv(matrix @ matrix.T + 0.05 * np.eye(b.size))
    x, positive = np.zeros(b.size), np.full(b.size, b.mean() / H.sum())
    for _ in range(3):
        x += 0.7 * matrix.T @ metric @ (b - matrix @ x)
        descent = matrix.T @ metric @ (b - matrix @ positive)
        image = matrix @ (positive * descent)
        length = (positive * descent) @ descent / (image @ metric @ image)
        positive *= 1 + min(length, 1 / max(-descent)) * descent
    close(solved("landweber", A, 3, step_size=0.7, preconditioner=0.05), x, 1e-10)
    close(jc.iterate(jc.method("mrnsd", preconditioner=0.05), A, B, 3).x.ravel(), positive, 1e-9)


@pytest.mark.parametrize("name", ["gmres", "hybrid_lsqr"])
def test_room_for_more_steps_changes_no_step(name):
    A, matrix, _ = operator("zero")
    square, start = (matrix, b) if name == "gmres" else (matrix.T @ matrix, matrix.T @ b)
    method = jc.method(name, damping=0.01) if name == "hybrid_lsqr" else name
    for count in 12, 13:  # On both sides of the first size that is set apart.
        x = best_in(krylov_basis(square, start, count), matrix, b, 0.01 * (name != "gmres"))
        close(jc.iterate(method, A, B, count, steps=30).x.ravel(), x, 1e-8)


def test_an_operator_preconditions_on_the_right():
    A, matrix, _ = operator("antireflective")
    taps = RNG.random((2, 2))
    P, right = jc.Convolution(taps, SHAPE, "zero"), dense(taps, SHAPE, "zero")
    square = matrix @ right
    spaces = {jc.cgls: (square.T @ square, square.T @ b), jc.gmres: (square, b)}
    for solver, space in spaces.items():
        x = right @ best_in(krylov_basis(*space, 4), square, b)
        close(solver(A, B, 4, preconditioner=P).x.ravel(), x, 1e-9)


def test_the_filter_brings_the_best_step_five_times_nearer():
    h = np.asarray(jc.psf.gaussian(2))
    truth, data = photograph(h, (48, 48), 0.002)
    A, record = jc.Convolution(h, data.shape), {"error": lambda x: ((x - truth) ** 2).sum()}
    plain, fast = (
        jc.iterate(jc.method("cgls", preconditioner=alpha), A, data, 150, record=record)
        .history["error"]
        .__array__()
        for alpha in (None, 0.01)
    )
    assert 5 * (fast.argmin() + 1) <= plain.argmin() + 1
    assert fast.min() < 1.1 * plain.min() < error(data, truth) ** 2 * (truth**2).sum()


@pytest.mark.parametrize("name", ["mrnsd", "hybrid_lsqr", "iterated_tikhonov", "rrgmres"])
def test_gradients(name, rng):
    def loss(h, data):
        return (jc.iterate(name, jc.Convolution(h, 9, "mirror"), data, 3).x ** 3).sum()

    check_gradient(loss, [np.array([0.2, 0.5, 0.3]), rng.random(9) + 0.1], rng)


@pytest.mark.parametrize(
    "method, message",
    [
        (lambda: jc.method("hybrid_lsqr", strategy="reblur"), "has no strategy"),
        (lambda: jc.method("mrnsd", preconditioner=jc.Convolution([1], 3)), "x ≥ 0"),
        (lambda: jc.method("cgls", preconditioner="periodic"), "a number"),
        (lambda: jc.method("cgls", preconditioner=jc.Convolution([1], 3)), "shape"),
        (lambda: jc.method("iterated_tikhonov", decay=2), "at most 1"),
        (lambda: "rrgmres", "one shape"),
    ],
)
def test_refusals(method, message):
    with pytest.raises(jc.InputError, match=message):
        jc.iterate(method(), operator("unknown")[0], B, 2)
