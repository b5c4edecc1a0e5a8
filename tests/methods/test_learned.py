"""The learned prior: its data steps against dense matrices, and its solve on unseen pictures."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

import jaxconv as jc
from jaxconv.kernels.native import library
from jaxconv.methods.learned.data_steps import DataStep, FourierDataStep, data_step

Learned = jc.priors.Learned
PSF = np.asarray(jc.psf.motion(7, 30), "f")
FACE = np.moveaxis(data.astronaut()[70:200:2, 160:290:2], -1, 0).astype("f") / 255
CLEAN = signal.fftconvolve(FACE, PSF[None], "valid", (1, 2)).astype("f")
GRAIN = np.random.default_rng(0).normal(size=CLEAN.shape).astype("f")
NOISY = CLEAN + np.float32(0.01) * GRAIN
BLUR = jc.Convolution(PSF, CLEAN.shape[1:], "unknown")
TRUTH = np.asarray(BLUR.crop(FACE))


def psnr(x, truth=TRUTH[1]):
    return -10 * np.log10(np.mean((np.asarray(x) - truth) ** 2))


def restore(b=NOISY[1], noise_std=0.01, w=1.0, clip=np.inf, A=BLUR, **options):
    """Always with weights and a clip level, so that most tests share one compiled program."""
    prior, noise = Learned(noise_std, **options), jc.noise.Gaussian(clip)
    found = jc.minimize(A, b, prior, noise, weights=np.broadcast_to(np.float32(w), b.shape))
    assert found.converged
    return np.asarray(A.crop(found.x))


@pytest.mark.parametrize("kind, boundary", [(FourierDataStep, "unknown"), (DataStep, "zero")])
def test_data_step_solves_the_normal_equations(kind, boundary, rng, x64):
    psf, shape = rng.random((3, 2)), (4, 5)
    step = data_step(jc.Convolution(psf, shape, boundary), np.dtype(float))
    assert type(step) is kind
    residual, trust = rng.normal(size=(3, *shape)), rng.choice([0, 0.4, 1], (3, *shape))
    coupling = rng.uniform(0.02, 0.2, (3, 3))
    framed = functools.partial(np.pad, pad_width=[(0, 0), *(step.frame or [(0, 0)] * 2)])
    found = jax.jit(step.change)(framed(residual), framed(trust), coupling, 200)

    def blur(grid):
        x = grid[tuple(slice(a, n - b) for (a, b), n in zip(step.scene, grid.shape, strict=True))]
        if boundary == "zero":
            x = np.pad(x, [(1, 1), (0, 1)])
        return signal.convolve(x, psf, "valid").ravel() / step.gain

    units = np.eye(np.prod(step.shape)).reshape(-1, *step.shape)
    A = np.kron(np.eye(3), np.transpose([blur(unit) for unit in units]))
    L = sum(2 * units - np.roll(units, 1, k) - np.roll(units, -1, k) for k in (1, 2))
    powers = [np.linalg.matrix_power(L.reshape(len(L), -1), k) for k in range(3)]
    colours = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]])
    R = sum(
        np.kron(np.outer(v, v) / (v @ v), np.tensordot(weights, powers, 1))
        for v, weights in zip(colours, coupling.T, strict=True)
    )
    back = A.T * trust.ravel()
    expected = np.linalg.solve(back @ A + R, back @ residual.ravel())
    assert jc.metrics.error(found.ravel(), expected) < 2e-3


def test_the_covariances_of_a_step_are_those_of_its_matrix(rng, x64):
    psf, shape = rng.random((3, 2)), (12, 14)
    step = data_step(jc.Convolution(psf, shape, "periodic"), np.dtype(float))
    coupling = rng.uniform(0.02, 0.2, (3, 3))
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    A = np.transpose([ndimage.convolve(u, psf / psf.sum(), mode="wrap").ravel() for u in units])
    L = np.array([-ndimage.laplace(u, mode="wrap").ravel() for u in units])
    R = sum(c * np.linalg.matrix_power(L, k) for k, c in enumerate(coupling[:, 0]))
    left, let_in = (np.linalg.solve(A.T @ A + R, each) for each in (R, A.T))
    expected = [left @ left.T, 4 * R @ let_in @ let_in.T]
    at_lags = [np.roll(c[0].reshape(shape), (5, 5), (0, 1))[:11, :11] for c in expected]
    assert np.allclose(step.covariances(coupling), at_lags)


def test_weights_for_version_0_1_1_give_what_they_gave_there():
    shapes = {"analysis": (48, 36), "synthesis": (48, 36), "read": (7, 64, 148)}
    shapes |= {f"mix_{n}": (7, 64, 64) for n in range(1, 6)} | {"gate": (7, 96, 64)}
    shapes |= {"nudge": (7, 48, 64), "tuner_in": (24, 6), "tuner_out": (7, 233, 25)}
    rng = np.random.default_rng(0)
    weights = {name: rng.normal(0, 0.1, shapes[name]).astype("f") for name in sorted(shapes)}
    A = jc.Convolution(np.ones((3, 3), "f") / 9, (24, 24), "periodic")
    x = jc.minimize(A, rng.random((24, 24), "f"), Learned(0.05, weights=weights)).x
    released = [0.9235006, 1.5426285, 0.4976206, -0.1985587, 0.3439671, 0.7253605]
    assert np.allclose(x.diagonal()[::4], released, atol=1e-4)


def test_it_beats_tv_hessian_at_its_best():
    peers = [
        jc.total_variation(BLUR, NOISY[1], lam, hessian=lam / 2) for lam in (3e-4, 6e-4, 12e-4)
    ]
    assert psnr(restore()) > max(psnr(BLUR.crop(peer.x)) for peer in peers) + 0.4


def test_colours_gain_from_being_restored_together_in_any_layout():
    apart = np.stack([restore(plane) for plane in NOISY])
    last = np.moveaxis(NOISY, 0, -1)
    A = jc.Convolution(PSF, last.shape, "unknown", axes=(0, 1))
    together = np.moveaxis(restore(last, A=A, colour=True), -1, 0)
    assert psnr(together, TRUTH) > psnr(apart, TRUTH) + 1


@pytest.mark.parametrize("scale, offset, gain", [(255, 0, 1), (1e-15, 0, 1), (1e20, -3e21, -4)])
def test_units_do_not_matter(scale, offset, gain):
    b = np.float32(scale * NOISY[1].astype(float) + offset)
    x = restore(b, 0.01 * scale, A=gain * BLUR).astype(float)
    assert np.abs((gain * x - offset) / scale - restore()).max() < 2e-3


def test_inverse_variances_say_the_same_as_the_noise_level():
    assert np.abs(restore(noise_std=1.0, w=1e4) - restore()).max() < 2e-3


@pytest.mark.parametrize("weight", [0, 1e-6])
def test_bad_samples_are_left_out(weight, rng):
    bad = rng.random(BLUR.shape) < 0.02
    x = restore(np.where(bad, np.float32(2), NOISY[1]), w=np.where(bad, weight, 1))
    assert psnr(x) > psnr(restore()) - 0.6


def test_a_clipped_sample_is_a_lower_bound():
    lamp = FACE[1].copy()
    lamp[30:34, 30:34] = 6
    b = np.minimum(signal.convolve(lamp, PSF, "valid") + 0.01 * GRAIN[1], 1).astype("f")
    truth = np.minimum(BLUR.crop(lamp), 1)
    told, untold = (np.minimum(restore(b, clip=clip), 1) for clip in (1.0, np.inf))
    assert psnr(told, truth) > psnr(untold, truth) + 1


def test_flat_and_noiseless_data_are_safe():
    assert np.allclose(restore(np.full(BLUR.shape, 3, "f")), 3, atol=5e-3)
    assert np.allclose(restore(np.zeros(BLUR.shape, "f"), 0.0), 0, atol=1e-3)
    assert psnr(restore(CLEAN[1], 0.0)) > psnr(restore())


def test_photon_counts_with_any_operator(rng):
    """Two exposures, one of them sharp, on a background. Their mean would be blurred."""
    scene, shape = FACE[1, :48, :48], (48, 48)
    A = jc.stack([jc.Convolution(psf, shape) for psf in (PSF, np.ones((1, 1), "f"))])
    counts = rng.poisson(A(60 * scene) + 5).astype("f")
    priors = [Learned(1.0), jc.priors.NonNegative()]
    x = jc.minimize(A, counts, priors, jc.noise.Poisson(background=5)).x / 60
    assert psnr(x, scene) > psnr((counts[1] - 5) / 60, scene) + 5
    assert x.min() >= 0 and abs(x.mean() / scene.mean() - 1) < 0.02


def test_a_robust_loss_of_ones_own_resists_outliers(rng):
    class Huber(jc.noise.Noise):
        def prox(self, v, b, step):
            return v + step * jnp.clip((b - v) / (1 + step), -0.015, 0.015)

    b = np.where(rng.random(BLUR.shape) < 0.005, np.float32(1.5), NOISY[1])
    x = BLUR.crop(jc.minimize(BLUR, b, Learned(0.01), Huber()).x)
    assert psnr(x) > psnr(restore(b)) + 5


def test_the_gradient_matches_finite_differences(x64):
    scene, weights = FACE[1, 20:44, 20:44].astype(float), Learned(1).weights
    psf = jnp.asarray(PSF, float)
    b = jc.convolve(scene, psf, boundary="periodic") + 0.02 * GRAIN[1, :24, :24]

    def error(knobs):
        A = jc.Convolution(psf ** knobs[0], scene.shape, "periodic", structure="general")
        prior = Learned(0.02 * knobs[1], weights=weights | {"gate": weights["gate"] * knobs[2]})
        return ((jc.minimize(A, b, prior).x - scene) ** 2).sum()

    both = jax.jit(jax.value_and_grad(error))
    slopes = [(both(1 + d)[0] - both(1 - d)[0]) / 2e-7 for d in 1e-7 * np.eye(3)]
    assert np.allclose(both(np.ones(3))[1], slopes, rtol=2e-3)


def test_weights_come_from_a_file_without_pickles(tmp_path):
    weights = Learned(1).weights
    np.savez(tmp_path / "same.npz", **weights)
    assert (restore() == restore(weights=tmp_path / "same.npz")).all()
    assert psnr(restore(weights=weights | {"synthesis": 0 * weights["synthesis"]})) < psnr(
        restore()
    )
    np.savez(tmp_path / "pickled.npz", **weights | {"gate": np.array([{}])})
    for wrong, words in [
        (tmp_path / "pickled.npz", "Cannot read"),
        (tmp_path / "missing.npz", "Cannot read"),
        (weights | {"gate": weights["gate"][1:]}, "not this network's"),
        (weights | {"gate": weights["gate"] * np.nan}, "finite"),
        (3, "dict of arrays"),
    ]:
        with pytest.raises(jc.InputError, match=words):
            Learned(1, weights=wrong)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: Learned(-1), "noise_std"),
        (lambda: jc.minimize(BLUR, NOISY, [Learned(1), jc.priors.TV(1)]), "Leave out TV"),
        (lambda: jc.minimize(BLUR, NOISY, [Learned(1), Learned(2)]), "Leave out Learned"),
        (lambda: jc.minimize(BLUR, NOISY, Learned(1), iterations=3), "fixed stages"),
        (lambda: jc.minimize(BLUR, NOISY[:2], Learned(1, colour=True)), "red, green and blue"),
        (lambda: jc.minimize(BLUR, NOISY + 0j, Learned(1)), "real"),
        (lambda: jc.minimize(jc.Convolution([1], 9), np.ones(9), Learned(1)), "pictures"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()


def test_deblur_finds_the_noise_and_tiles_leave_no_seam():
    problem = jc.make_problem(data.camera()[60:160, 60:460] / 255, PSF, 0.01)
    b, noise = problem.observed.astype("f"), (problem.observed - problem.blurred).std()
    whole = jc.deblur(b, PSF, method="learned")
    assert abs(whole.lam * b.max() / noise - 1) < 0.2
    assert psnr(whole.image, problem.truth) > psnr(b, problem.truth) + 6
    too_little = "10MB" if library.is_in_use() else "30MB"
    tiled = jc.deblur(b, PSF, method="learned", lam=whole.lam, memory=too_little)
    assert 0 < np.sqrt(((tiled.image - whole.image) ** 2).mean(0)).max() < noise / 2


def test_the_default_gives_way_where_its_tiles_do_not_fit():
    b = jc.make_problem(data.camera()[60:160, 60:460] / 255, PSF, 0.01).observed.astype("f")
    assert jc.deblur(b, PSF).method == "learned"
    found = jc.deblur(b, PSF, memory="5MB")
    assert found.method == "tv-hessian" and any("do not fit" in why for why in found.reasons)


def test_deblur_refuses_what_the_method_cannot_do():
    with pytest.raises(jc.InputError, match="no steps"):
        jc.deblur(NOISY[1], PSF, method="learned", iterations=9)
    with pytest.raises(jc.InputError, match="two blurred axes"):
        jc.deblur(NOISY[1, 9], [1, 2, 1], method="learned")


def test_the_shipped_weights_restore_no_worse_than_those_of_0_1_1():
    rng = np.random.default_rng(0)
    scene = 0.2 + 0.6 * (ndimage.gaussian_filter(rng.normal(size=(40, 40)), 3) > 0)
    b = ndimage.gaussian_filter(scene, 1.2) + rng.normal(0, 0.005, scene.shape)
    A = jc.Convolution("gaussian:sigma=1.2", b.shape, "unknown")
    assert np.linalg.norm(A.crop(jc.minimize(A, b, Learned(0.005)).x) - scene) <= 2.059
