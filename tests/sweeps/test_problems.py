import jax
import numpy as np
import pytest
from reference import blur, close, error

import jaxconv as jc


def test_test_problems_are_cropped_and_have_the_stated_noise(rng):
    x, h = rng.random((40, 30)), rng.random((4, 3))
    p = jc.make_problem(x, h, 0.1, 3)
    close(p.blurred, blur(x, h, "unknown"))
    close(error(p.observed, p.blurred), 0.1)
    close(jc.make_problem(x, [[0, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 0]]).blurred, p.truth)
    counted = jc.make_problem(x, h, 0.1, kind="poisson")
    assert error(counted.observed, p.blurred) == pytest.approx(0.1, 0.1)


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_an_absolute_level_does_not_follow_the_scene(kind, rng):
    for scale in (1, 100):
        p = jc.make_problem(scale * rng.random(20000), [1.0], kind=kind, noise_std=0.05)
        assert np.std(p.observed - p.blurred) == pytest.approx(0.05, 0.03)


@pytest.mark.parametrize(
    "arguments", [{"seed": -1}, {"seed": 1.5}, {"noise_std": -1}, {"noise": 1, "noise_std": 1}]
)
def test_bad_noise_is_refused(arguments):
    with pytest.raises(jc.InputError, match=list(arguments)[-1]):
        jc.make_problem(np.ones(8), [1.0], **arguments)


@pytest.mark.parametrize("drawn", [{}, {"key": jax.random.key(0)}], ids=["seed", "key"])
def test_a_complex_scene_gets_complex_noise(drawn, rng):
    scene, h = rng.random(4000) + 1j * rng.random(4000), [0.2, 0.5j, 0.3]
    found = jc.make_problem(scene, h, noise_std=0.1, **drawn)
    np.testing.assert_allclose(found.blurred, np.convolve(scene, h, "valid"), atol=1e-6)
    noise = np.asarray(found.observed - found.blurred)
    np.testing.assert_allclose([noise.real.std(), noise.imag.std()], 0.1 / 2**0.5, rtol=0.05)


@pytest.mark.parametrize("drawn", [{}, {"key": jax.random.key(0)}], ids=["seed", "key"])
@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
@pytest.mark.parametrize("name", ["noise", "noise_std"])
def test_each_item_has_its_own_level(name, kind, drawn):
    scenes, levels = np.ones((2, 4000)) * [[1], [5]], np.array([1e-4, 0.2])
    found = jc.make_problem(scenes, [0.5, 0.5], kind=kind, **{name: levels}, **drawn)
    expected = levels * [1, 5] if name == "noise" else levels
    np.testing.assert_allclose(np.std(found.observed, 1), expected, rtol=0.05)
    with pytest.raises(jc.InputError, match=name):
        jc.make_problem(scenes, [0.5, 0.5], **{name: [0.1] * 3}, **drawn)


def test_a_problem_is_made_within_a_training_step(rng):
    scene = rng.random((12, 12), "f4")

    def problem(key, sigma, width):
        return jc.make_problem(scene, jc.psf.gaussian(width, 3), noise_std=sigma, key=key)

    keys = jax.random.split(jax.random.key(0), 2)
    found = jax.jit(jax.vmap(problem, (0, None, None)))(keys, 0.1, 1.0)
    expected = jc.make_problem(scene, jc.psf.gaussian(1.0, 3), noise_std=0.1)
    np.testing.assert_allclose(found.blurred[1], expected.blurred, atol=1e-6)
    np.testing.assert_array_equal(found.truth[1], expected.truth)
    noise = found.observed - found.blurred
    assert abs(np.corrcoef(noise.reshape(2, -1))[0, 1]) < 0.3
    slope = jax.grad(lambda sigma: problem(keys[0], sigma, 1.0).observed.sum())(0.1)
    assert float(slope) == pytest.approx(float(noise[0].sum()) / 0.1, abs=1e-3)
    seeded = jax.jit(lambda x: jc.make_problem(x, jc.psf.gaussian(1.0, 3), noise_std=0.1))(scene)
    np.testing.assert_allclose(seeded.observed, expected.observed, atol=1e-6)
    with pytest.raises(jc.InputError, match="not both"):
        jc.make_problem(scene, "BOX", 0.1, 3, key=keys[0])
