"""Every method is the same in its function, in `iterate`, in a sweep and in `deblur`."""

import dataclasses

import numpy as np
import pytest
from reference import close, error, photograph, scene
from studies import config, rows

import jaxconv as jc
from jaxconv.methods.method import configured
from jaxconv.methods.table import METHODS

H = np.float32(jc.psf.gaussian(1.2))
TRUTH, B = (np.float32(a) for a in photograph(H, (24, 24), 0.002))
VALUES = {"lam": 1e-3, "threshold": 0.05, "iterations": 4}
NOT_THE_DEFAULTS = {
    "richardson_lucy": {"accelerate": True, "background": 0.1},
    "sparse": {"gain": 1e-4},
    "tikhonov": {"penalty": "gradient"},
    "fista": {"wavelet": "haar", "levels": 2, "tol": 0.01},  # Long momentum amplifies rounding.
    "cgls": {"preconditioner": 0.1},
}
FUNCTIONS = {name: getattr(jc, name) for name in METHODS if hasattr(jc, name)}
FUNCTIONS["tv"] = jc.total_variation
NO_INSPECTION = dict.fromkeys(["background", "gain", "saturation", "tone", "no_data"], "off")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", METHODS)
def test_a_function_iterate_a_sweep_and_deblur_agree(name, tmp_path):
    options = NOT_THE_DEFAULTS.get(name, {})
    method, x = jc.method(name, **options), np.float32(0.3 + scene((28, 28)))
    value = VALUES[method.parameter]
    np.save(tmp_path / "x.npy", x)
    np.save(tmp_path / "h.npy", H)
    sweep = {"method": name, method.parameter: value, "options": {name: options}, "noise": 0.002}
    given = config(str(tmp_path / "x.npy"), str(tmp_path / "h.npy"), boundary="periodic", **sweep)
    given["problem"]["simulate"] = "periodic"
    jc.run(given, tmp_path / "run", overrides=["save=true"], report=False)
    swept = np.load(tmp_path / "run" / rows(tmp_path / "run")[0]["file"])

    A = jc.Convolution(H, x.shape, "periodic")
    b = np.float32(jc.make_problem(np.pad(x, len(H) // 2, "wrap"), H, 0.002).observed)
    solution = jc.iterate(method, A, b, value)
    found = np.asarray(solution.x)
    assert solution.method == name
    if name in FUNCTIONS:
        called = FUNCTIONS[name](A, b, value, **options)
        assert (called.method, called.converged) == (name, solution.converged)
        np.testing.assert_array_equal(called.x, found)
        np.testing.assert_array_equal(called.history["residual"], solution.history["residual"])
    # `deblur` states λ for data with a peak of 1.
    relative = value if name in ("tikhonov", "tsvd") else value / b.max()
    stated = {"iterations": value} if method.parameter == "iterations" else {"lam": relative}
    image = jc.deblur(
        b, H, method=method, boundary="periodic", hot_pixels=False, **NO_INSPECTION, **stated
    ).image
    close(swept, found, 1e-4)
    close(image, found, 1e-4)
    assert error(found + options.get("background", 0), x) < error(b, x)


def halve(x, sigma):
    return x / 2


ALTERNATIVES = {
    "accelerate": "nesterov",
    "alpha": 0.01,
    "background": 0.1,
    "basis": "svd",
    "chroma": 5.0,
    "colour": True,
    "correlated": True,
    "coupling": 5.0,
    "coupling_map": np.linspace(1, 9, 10),
    "damping": 0.1,
    "decay": 0.2,
    "denoiser": halve,
    "gain": 1e-4,
    "hessian": 0.1,
    "hessian_share": 5.0,
    "isotropic": False,
    "levels": 2,
    "neighbourhood": (1, 1),
    "nonnegative": True,
    "p": 1.0,
    "params": 1.0,
    "penalty": "laplacian",
    "preconditioner": 0.1,
    "q": 2.0,
    "ratio": 0.1,
    "read_noise": 1.0,
    "smoothing": 1.0,
    "spacing": (2.0, 1.0),
    "step_size": 0.1,
    "tol": 0.5,
    "wavelet": "haar",
}


@pytest.mark.parametrize("name", METHODS)
def test_each_option_changes_the_result_or_is_refused(name, rng):
    h, method = np.float32([[0.1, 0.2], [0.4, 0.3]]), METHODS[name]
    method = configured(method, levels=1) if name == "fista" else method
    boundary = "periodic" if name in ("learned", "tsvd", "colour", "tv-hessian") else "replicate"
    A, b = jc.Convolution(h, (10, 10), boundary), np.float32(rng.random((3, 10, 10)) - 0.2)
    b = b if name in ("colour", "learned") else b[0]
    value = {"lam": 0.03, "threshold": 0.3, "iterations": 12}[method.parameter]
    usual = jc.iterate(method, A, b, value).x
    with pytest.raises(jc.InputError, match=f"{name} has no flavour"):
        jc.method(name, flavour=1)
    # One preconditioner changes only the speed, and one `tol` only judges the result.
    spared = {"tikhonov": {"preconditioner"}, "richardson_lucy": {"tol"}}.get(name, set())
    for option in sorted(method.options().keys() - spared):
        other = "reblur" if name != "tsvd" else "homogeneous"
        changed = other if option == "strategy" else ALTERNATIVES[option]
        try:
            x = jc.iterate(configured(method, **{option: changed}), A, b, value).x
        except jc.InputError:
            assert option in ("basis", "params") or (name, option) == ("tsvd", "strategy")
            continue
        assert np.abs(x - usual).max() > 1e-4, option


def test_a_picard_plot_shows_the_singular_values(rng):
    A, b = jc.Convolution([0.2, 0.7, 0.1], 9, "zero"), rng.random(9)
    u, s, _ = np.linalg.svd(A.to_dense())
    found = jc.picard(A, b)
    close(found.values, s, 1e-5)
    close(found.ratios, np.abs(b @ u) / s, 1e-4)
    close(found.plot().lines[1].get_ydata(), np.abs(b @ u), 1e-4)


@pytest.mark.parametrize("name", ["cgls", "tikhonov"])
def test_a_name_and_its_object_restore_alike(name):
    by_name, by_object = (jc.deblur(B, H, method=m) for m in (name, jc.method(name)))
    np.testing.assert_array_equal(by_name.image, by_object.image)


@pytest.mark.parametrize("rule", ["gcv", "upre"])
def test_deblur_takes_a_rule(rule):
    found = jc.deblur(B, H, method="tikhonov", lam=rule, boundary="unknown")
    assert f"λ: by the {rule} rule" in found.reasons and error(found.image, TRUTH) < error(B, TRUTH)


def smooth(A, b, lam):
    return jc.tikhonov(A, b, lam, "gradient").x


@dataclasses.dataclass(frozen=True)
class Smooth(jc.Method):
    name = "smooth"

    def solve(self, A, b, value, *, weights=None, x0=None, steps=None):
        return jc.tikhonov(A, b, value, "gradient", weights=weights)


@pytest.mark.parametrize("method", [smooth, Smooth()])
def test_deblur_takes_a_method_of_ones_own(method):
    mine, built_in = (
        jc.deblur(B, H, method=m, lam=0.01, boundary="reflexive") for m in (method, "tikhonov")
    )
    assert mine.method == "smooth"
    np.testing.assert_allclose(mine.image, built_in.image, atol=1e-4)
