"""Each kind of problem that a config can state, against data and solves made by hand."""

import jax
import numpy as np
import pytest
from PIL import Image
from reference import blur, error, scene
from scipy import ndimage
from skimage import metrics
from studies import config, rows

import jaxconv as jc
from jaxconv.sweeps import programs, scenarios
from jaxconv.sweeps.scenes import built_in_scene

pytestmark = pytest.mark.filterwarnings("ignore:The best .* end of its grid")
PSF = np.array([[0, 1, 0, 0], [1, 4, 3, 1], [0, 2, 1, 0]], "f") / 13
PLUGIN = """
import jax, jax.numpy as jnp
import jaxconv as jc

def data(A, b, lam):
    return b

def fade(x, before, after):
    widths = [(0, 0)] * (x.ndim - 1) + [(before, after)]
    return (jnp.pad(x, widths) + jnp.pad(x, widths, "edge")) / 2

fading = jc.Boundary(fade)

def masked(scene, key):
    kept = jax.random.bernoulli(key, 0.7, scene.shape).astype(scene.dtype)
    return jc.linear_operator(jnp.multiply, scene.shape, kept), kept * scene, scene

def confused(scene, key):
    return jc.Convolution([1], scene.shape[1:]), scene[:, 1:], scene
"""


@pytest.fixture
def x(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", found := scene((24, 22)).astype("f"))
    np.save("h.npy", PSF)
    (tmp_path / "mine.py").write_text(PLUGIN)
    return found.astype(float)


@pytest.fixture
def run(tmp_path):
    def run(problem, **sweep):
        given = config("x.npy", "h.npy", **{"method": "cgls", "iterations": 3} | sweep)
        given["problem"] |= problem
        for table in ("problem", "sweep"):
            given[table] = {key: v for key, v in given[table].items() if v is not None}
        found = jc.run(given, "run", overrides=["save=true"], plugins="mine.py", report=False)
        assert not found.failed, rows(found.folder)
        return [row | {"x": np.load(found.folder / row["file"])} for row in rows(found.folder)]

    return run


DATA = {"method": "mine:data", "iterations": None, "lam": 1}


def noise(shape, sigma, seed=0):
    return sigma * np.random.default_rng(seed).standard_normal(shape)


def data_row(folder, metric):
    table = rows(folder / "run", "table.csv")
    return next(r for r in table if r["metric"] == metric and r["method"].startswith("observed"))


def test_blur_is_simulated_under_a_named_boundary(x, run):
    names = ["periodic", "antireflective", "zero", "mirror,replicate"]
    table = run({"simulate": [*names, "mine:fading"]}, noise=0, **DATA)
    for row, name in zip(table, names, strict=False):
        expected = blur(x, PSF, name.split(",") if "," in name else name)
        assert row["simulate"] == name and error(row["x"], expected) < 1e-6
    wide = np.pad(x, [(1, 1), (1, 2)], "edge")
    wide[[0, -1]] /= 2
    wide[:, [0, -2, -1]] /= 2
    assert error(table[-1]["x"], blur(wide, PSF, "unknown")) < 1e-6


def test_bsnr_photons_and_impulses_have_their_levels(x, run, tmp_path):
    np.save("x.npy", x := scene((120, 120)).astype("f"))
    levels = {"bsnr": [0, 30], "peak": 40, "impulse": 0.2}
    even, clear, counted, hit = run({}, metrics="isnr", **levels, **DATA)
    p = jc.make_problem(x, PSF)
    for row, bsnr in ((even, 0), (clear, 30)):
        measured = 10 * np.log10(p.blurred.var() / np.var(row["x"] - p.blurred))
        assert measured == pytest.approx(bsnr, abs=0.2) and float(row["bsnr"]) == bsnr
        assert float(row["isnr"]) == pytest.approx(0, abs=1e-4)
    photons = 40 / p.truth.max()
    assert abs(counted["x"] * photons - np.round(counted["x"] * photons)).max() < 1e-4
    assert np.var((counted["x"] - p.blurred) * photons) == pytest.approx(
        p.blurred.mean() * photons, 0.05
    )
    changed = abs(hit["x"] - p.blurred) > 1e-6
    assert changed.mean() == pytest.approx(0.2, abs=0.02) and len(set(hit["x"][changed])) == 2


@pytest.mark.parametrize("level", [{"noise": 1e-12}, {"noise_std": 1e-200}, {"peak": 1e30}])
def test_too_many_photons_are_blamed_on_their_level(level, tmp_path):
    jc.run(config(lam=0.1, noise_kind="poisson", **level), tmp_path, report=False)
    assert f"At this {next(iter(level))}" in rows(tmp_path)[0]["message"]


def test_colour_is_kept_and_scored_as_colour(x, run):
    picture = (255 * np.dstack([scene((20, 18), s) for s in range(3)]).clip(0, 1)).astype("u1")
    Image.fromarray(picture).save("x.png")
    (row,) = run({"scene": "x.png", "colour": True}, noise_std=0.01, metrics=["ssim", "isnr"])
    p = jc.make_problem(np.moveaxis(picture / 255, -1, 0), PSF, noise_std=0.01)
    found = np.asarray(jc.cgls(jc.Convolution(PSF, p.truth.shape), p.observed, 3).x, float)
    assert error(row["x"], found) < 1e-5
    ssim = metrics.structural_similarity(p.truth, found, data_range=1, channel_axis=0)
    isnr = 20 * np.log10(error(p.observed, p.truth) / error(found, p.truth))
    assert [float(row["ssim"]), float(row["isnr"])] == pytest.approx([ssim, isnr], 1e-3)


def test_frames_take_the_shifts_of_a_coarser_sensor(x, run, tmp_path):
    (row,) = run({"downsample": 2, "frames": 3}, noise_std=0.01)
    p = jc.make_problem(x[:, :21], PSF)
    offsets = [(0, 0), (0, 1), (1, 0)]
    b = np.stack([p.blurred[i::2, j::2] for i, j in offsets]) + noise((3, 11, 9), 0.01)
    C = jc.Convolution(PSF, (22, 18))
    A = jc.stack([jc.Downsample((22, 18), 2, offset) @ C for offset in offsets])
    assert error(row["x"], jc.cgls(A, b, 3).x) < 1e-5
    places = np.indices((22, 18)).T
    splines = [
        ndimage.map_coordinates(frame, ((places - offset) / 2).T, mode="nearest")
        for frame, offset in zip(b, np.array(offsets)[:, None, None], strict=True)
    ]
    baseline = data_row(tmp_path, "error")
    assert baseline["method"] == "observed data, interpolated"
    assert float(baseline["mean"]) == pytest.approx(error(np.mean(splines, 0), p.truth))


def test_each_frame_of_a_family_has_its_own_psf(x, run):
    table = run({"psf": {"source": "shake:size=5", "seeds": 2}, "frames": 2}, noise=0)
    assert [row["psf"] for row in table] == ["shake:size=5,seed=0", "shake:size=5,seed=1"]
    psfs = [jc.psf.shake(5, seed) for seed in (2, 3)]
    b = np.stack([blur(x, np.asarray(h), "unknown") for h in psfs])
    A = jc.stack([jc.Convolution(h, b.shape[1:]) for h in psfs])
    assert error(table[1]["x"], jc.cgls(A, b, 3).x) < 1e-5


def test_a_grid_of_psfs_varies_over_the_frame(x, run):
    grid = np.array([[PSF, PSF[::-1]], [PSF[:, ::-1], PSF[::-1, ::-1]]])
    np.save("h.npy", grid)
    own, middle = run({"restoring_psf": ["true", "middle"]}, noise=0, boundary="unknown")
    hats = [np.linspace([1, 0], [0, 1], n).T for n in x.shape]
    b = sum(
        blur(np.outer(hats[0][i], hats[1][j]) * x, grid[i, j], "unknown")
        for i, j in np.ndindex(2, 2)
    )
    operators = (
        jc.VaryingConvolution(grid, b.shape, "unknown"),
        jc.Convolution(grid.mean((0, 1)), b.shape, "unknown"),
    )
    for row, A in zip((own, middle), operators, strict=True):
        assert error(row["x"], A.crop(jc.cgls(A, b, 3).x)) < 1e-4


def test_a_blind_psf_is_estimated_once_from_each_draw_and_aligned(x, run, monkeypatch):
    seen = []

    def estimate(b, kind, channel_axis):
        seen.append((kind, b))
        return jc.PSFFit(7 * np.pad(PSF, [(4, 0), (0, 6)]), {}, 0, True)

    monkeypatch.setattr(scenarios, "estimate_psf", estimate)
    problem = {"restoring_psf": ["true", "shake"]}
    table = run(problem, boundary=["reflexive", "zero"], seeds=2, noise_std=0.01)
    assert [kind for kind, _ in seen] == ["shake"] * 2
    assert error(seen[1][1], jc.make_problem(x, PSF, seed=1, noise_std=0.01).observed) < 1e-9
    for told, blind in zip(table[:4], table[4:], strict=True):
        assert blind["restoring_psf"] == "shake" and error(blind["x"], told["x"]) < 1e-4


def test_boundaries_of_a_plugin_and_of_the_data(x, run):
    own, synthetic = run({}, boundary=["mine:fading", "synthetic"], metrics="residual")
    b, names = jc.make_problem(x, PSF, 0.01).observed.astype("f"), {}
    exec(PLUGIN, names)
    for row, boundary in ((own, names["fading"]), (synthetic, jc.Boundary.synthetic(b))):
        A = jc.Convolution(PSF, b.shape, boundary)
        assert error(row["x"], found := jc.cgls(A, b, 3).x) < 1e-5
        assert float(row["residual"]) == pytest.approx(error(A(found), b), 1e-3)


def test_a_plugin_makes_a_problem_for_each_seed(x, run, tmp_path):
    table = run({"psf": None, "make": "mine:masked"}, seed=[0, 5], boundary=["zero", "mirror"])
    for row, seed in zip(table, (0, 5), strict=True):
        kept = np.asarray(jax.random.bernoulli(jax.random.key(seed), 0.7, x.shape))
        assert row["boundary"] == "none" and error(row["x"], kept * x) < 1e-5
    mean = np.mean([float(row["error"]) for row in table])
    assert float(data_row(tmp_path, "error")["mean"]) == pytest.approx(mean, 1e-4)
    with pytest.raises(jc.InputError, match=r"mine:confused gave b of shape \(24, 21\)"):
        run({"psf": None, "make": "mine:confused", "scene": ["x.npy"]}, seed=[0, 5])


def test_a_psf_may_bring_its_own_noise(x, run):
    psfs = [{"source": "h.npy", "label": str(s), "noise_std": s} for s in (0.1, 0.2)]
    for row, sigma in zip(run({"psf": psfs}, **DATA), (0.1, 0.2), strict=True):
        assert error(row["x"], jc.make_problem(x, PSF, noise_std=sigma).observed) < 1e-6


@pytest.mark.parametrize("problem", [{"simulate": "periodic"}, {"view": 15}])
def test_psfs_of_different_sizes_share_their_code(problem, x, tmp_path):
    def compiled(sizes):
        given = config("x.npy", [f"shake:size={k}" for k in sizes], method="cgls", iterations=3)
        given["problem"] |= problem
        programs._program.cache_clear()
        jc.run(given, f"run{len(sizes)}", report=False)
        return programs._program.cache_info().currsize

    assert compiled([3, 4, 7]) == compiled([4]) == 2
    alone, (_, padded, _) = rows(tmp_path / "run1")[0], rows(tmp_path / "run3")
    assert float(padded["error"]) == pytest.approx(float(alone["error"]), 1e-4)
    if "view" in problem:
        b = blur(x[3:21, 2:20], np.asarray(jc.psf.shake(4)), "unknown")
        b += (white := noise(b.shape, 1)) * 0.01 * np.linalg.norm(b) / np.linalg.norm(white)
        found = jc.cgls(jc.Convolution("shake:size=4", b.shape), b, 3).x
        assert float(alone["error"]) == pytest.approx(error(found, x[4:19, 3:18]), 1e-4)


def test_a_tuned_row_equals_a_loop_that_never_sees_the_test_scene(x, tmp_path):
    train = [0.2 * ndimage.gaussian_filter(scene((24, 22), s), 3).astype("f") for s in (1, 2)]
    np.save("train0.npy", train[0])
    np.save("train1.npy", train[1])
    lams, h = np.geomspace(1e-4, 1, 13), jc.psf.gaussian(1.0, 5)
    given = config("x.npy", "gaussian:sigma=1,size=5", lam=lams.tolist(), noise_std=0.01, seeds=2)
    given["problem"]["tune_on"] = "train*.npy"
    jc.run(given, "run", report=False)

    def mean_error(scenes, lam):
        problems = [jc.make_problem(s, h, seed=i, noise_std=0.01) for s in scenes for i in (0, 1)]
        A = jc.Convolution(h, problems[0].truth.shape)
        return np.mean([error(jc.tikhonov(A, p.observed, lam).x, p.truth) for p in problems])

    tuned, oracle = (min(lams, key=lambda lam: mean_error(s, lam)) for s in (train, [x]))
    table = rows(tmp_path / "run", "table.csv")
    (row,) = (r for r in table if (r["method"], r["metric"]) == ("tikhonov", "error"))
    assert tuned != oracle and (row["chosen_by"], float(row["value"])) == ("tuned", tuned)
    assert float(row["mean"]) == pytest.approx(mean_error([x], tuned), 1e-4)
    text = (tmp_path / "run/table.md").read_text("utf-8")
    assert "| tuned |" in text and "oracle" not in text.lower() and "train" not in text
    given["problem"]["tune_on"] = ["train0.npy", "copy.npy"]
    np.save("copy.npy", np.load("x.npy"))
    with pytest.raises(jc.InputError, match="also a scene to test on"):
        jc.run(given, dry_run=True)


def test_a_likelihood_reaches_the_methods_that_can_use_it(tmp_path):
    given = config(method=["tv", "tikhonov"], lam=0.01, likelihood="poisson:gain=0.5", peak=50)
    found = jc.run(given, tmp_path, report=False)
    (row,), (skipped,) = rows(tmp_path), found.skipped
    p = jc.make_problem(built_in_scene("mixed"), "gaussian:sigma=2")
    photons = 50 / p.truth.max()
    b = np.random.default_rng(0).poisson(p.blurred * photons) / photons
    A = jc.Convolution("gaussian:sigma=2", b.shape)
    expected = jc.minimize(A, b, jc.priors.TV(0.01), jc.noise.Poisson(gain=0.5)).x
    assert float(row["error"]) == pytest.approx(error(expected, p.truth), 1e-3)
    assert "tikhonov" in skipped and "Poisson" in skipped


def test_a_preconditioned_row_does_not_depend_on_the_other_psfs(x, run):
    problem = {"psf": ["h.npy", "box:size=9"], "simulate": "zero"}
    row = run(problem, noise=0, options={"cgls": {"preconditioner": 0.01}})[0]
    A, b = jc.Convolution(PSF, x.shape), blur(x, PSF, "zero")
    assert error(row["x"], jc.cgls(A, b, 3, preconditioner=0.01).x) < 1e-4
