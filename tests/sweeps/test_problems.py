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
