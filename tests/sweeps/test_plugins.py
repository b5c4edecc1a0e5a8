import hashlib
import json

import numpy as np
import pytest
import tomli_w
from studies import config, rows

import jaxconv as jc
from jaxconv.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The best .* end of its grid")
CODE = """
import pathlib, sys, time, warnings
import jax
import numpy as np
import jaxconv as jc

pathlib.Path(__file__).with_name("imported").touch()

def ridge(A, b, lam, penalty="identity"):
    return jc.tikhonov(A, b, lam, penalty)

def dense(A, b, lam):
    if lam > 0.5:
        raise ArithmeticError("=too much")
    M = np.asarray(A.to_dense(), float)
    return np.linalg.solve(M.T @ M + lam * np.eye(len(M)), M.T @ np.asarray(b))

def slow(A, b, lam):
    lam = float(lam)
    warnings.warn("napping")
    time.sleep(lam)
    return b

def short(A, b, lam):
    return b[1:]

def worst(x, truth):
    x -= truth
    return np.abs(x).max()

def likeness(x, truth):
    return np.corrcoef(x, truth)[0, 1]

likeness.higher_is_better = True

def told(A, b, lam, noise_std, observed, key):
    return observed + noise_std * jax.random.normal(key, b.shape)

def told_in_numpy(A, b, lam, noise_std, observed, key):
    return told(A, np.asarray(b), lam, float(noise_std), observed, key)

def sigma(x, truth, noise_std):
    return noise_std

def spread(x, truth, observed):
    return np.std(x - observed)

def lot(x, truth, key):
    return jax.random.uniform(key)

def quits(A, b, lam):
    sys.exit()

def leaves(x, truth):
    sys.exit(3)

class Halved(type(jc.method("tikhonov"))):
    def solve(self, A, b, value, **others):
        return jc.tikhonov(A, b / 2, value)

class Idle(type(jc.method("cgls"))):
    def step(self, observation, state, value):
        return state

def blank(x, level):
    return 0 * x

steep = jc.method("tikhonov", tol=1e-5)
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(CODE)
    return tmp_path / "mine.py"


def test_plugins_that_are_tikhonov_give_its_rows(mine, tmp_path):
    methods = ["tikhonov", "mine:ridge", "mine:dense"]
    given = config(method=methods, lam=[1e-3, 0.1], seeds=2, metrics=["psnr", "ssim", "residual"])
    jc.run(given, tmp_path / "run", plugins=[mine], report=False)
    keys = ("seed", "lam", "error", "psnr", "ssim", "residual")
    found = np.array([[float(row[k]) for k in keys] for row in rows(tmp_path / "run")])
    built_in, *others = found.reshape(3, 4, -1)
    np.testing.assert_allclose(others, [built_in] * 2, 1e-4)
    record = json.loads((tmp_path / "run/run.json").read_text())
    assert record["plugins"] == {"mine": hashlib.sha256(mine.read_bytes()).hexdigest()}


@pytest.mark.parametrize("sweep", [{"method": "mine:ridge"}, {"metrics": "mine:worst"}])
def test_a_config_alone_never_loads_code(sweep, mine, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "c.toml").write_text(tomli_w.dumps(config(lam=0.1, **sweep)))
    command = ["run", "c.toml", "-o", "run", "--no-report"]
    assert main(command) == 1 and "--plugin mine.py" in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"c.toml", "mine.py"}
    assert main([*command, "--plugin", "mine.py"]) == 0
    (tmp_path / "imported").unlink()
    (tmp_path / "c.toml").write_text(tomli_w.dumps(config(lam=0.1)))
    assert main([*command, "--extend"]) == 1 and not (tmp_path / "imported").exists()


def test_keywords_are_options_and_metrics_say_what_is_best(mine, tmp_path):
    given = config(method=["tikhonov", "mine:ridge"], lam=[1e-6, 0.01, 10], penalty="gradient")
    given["sweep"] |= {"metrics": ["mine:worst", "mine:likeness"]}
    overrides = ['options."mine:ridge".penalty=gradient', "save=true"]
    jc.run(given, tmp_path / "run", overrides=overrides, plugins=mine, report=False)
    table = rows(tmp_path / "run")
    for key in ("error", "mine:worst", "mine:likeness"):
        values = [float(row[key]) for row in table]
        assert values[:3] == pytest.approx(values[3:], 1e-3)
    assert np.load(tmp_path / "run" / table[1]["file"]).mean() > 0.3  # `worst` changed a copy.
    best = {row["metric"]: row for row in rows(tmp_path / "run", "table.csv")}
    assert float(best["mine:likeness"]["mean"]) == pytest.approx(max(values))


def test_a_point_that_raises_fails_alone(mine, tmp_path):
    given = config(method=["mine:dense", "mine:short"], lam=[0.1, 1])
    assert jc.run(given, tmp_path / "run", plugins=mine, report=False).failed == 3
    assert "1 of mine:dense, 2 of mine:short" in (tmp_path / "run/table.md").read_text("utf-8")
    fine, raised, short, _ = (row["message"] for row in rows(tmp_path / "run"))
    assert (fine, raised) == ("", "ArithmeticError: =too much") and "of shape (284,)" in short


def test_seconds_are_those_of_each_solve(mine, tmp_path):
    given = config(method=["mine:slow", "tikhonov"], lam=[0.02, 0.05], metrics="seconds")
    with pytest.warns(UserWarning) as told:
        jc.run(given, tmp_path / "run", plugins=mine, report=False)
    assert [str(warning.message) for warning in told].count("napping") == 1
    seconds = [float(row["seconds"]) for row in rows(tmp_path / "run")]
    assert seconds[0] >= 0.02 and seconds[1] >= 0.05 and min(seconds) > 0


@pytest.mark.parametrize(
    "code, message",
    [
        ("def f(:", "SyntaxError"),
        ("x = 1\n1 / 0", "line 2: ZeroDivision"),
        ("rigde = min", "'rigde'"),
    ],
)
def test_a_broken_plugin_is_explained(code, message, mine):
    mine.write_text(code)
    with pytest.raises(jc.InputError, match=message):
        jc.run(config(method="mine:ridge", lam=0.1), plugins=mine, dry_run=True)


def test_plugins_are_told_what_they_ask_for(mine, tmp_path):
    metrics = ["mine:sigma", "mine:spread", "mine:lot"]
    methods = ["mine:told", "mine:told_in_numpy"]
    given = config(method=methods, lam=1, noise_std=0.2, seed=[0, 2**40], metrics=metrics)
    given["sweep"]["options"] = {"mine:told": {"noise_std": ["default", 0.0]}}
    assert not jc.run(given, tmp_path / "run", plugins=mine, report=False).failed
    found = np.array([[float(row[name]) for name in metrics] for row in rows(tmp_path / "run")])
    traced, by_option, called = found.reshape(3, 2, 3)
    assert traced == pytest.approx(called, 1e-5) and (found[:, 0] == 0.2).all()
    assert traced[:, 1] == pytest.approx(0.2, 0.15) and not by_option[:, 1].any()
    assert (traced[0, 1:] != traced[1, 1:]).all()


def test_a_plugin_that_needs_the_noise_is_skipped_on_a_pair(mine):
    given = config(method=["mine:told", "mine:ridge"], lam=1)
    given["problem"] = {"pair": {"observed": "builtin:mixed", "truth": "builtin:steps"}}
    given["problem"]["pair"]["psf"] = "disk:radius=2"
    found = jc.run(given, plugins=mine, dry_run=True)
    assert found.points == 1 and "told needs the noise level" in found.skipped[0]


@pytest.mark.parametrize("sweep", [{"method": "mine:quits"}, {"metrics": "mine:leaves"}])
def test_a_plugin_that_exits_fails_its_points(sweep, mine, tmp_path):
    assert jc.run(config(lam=0.1, **sweep), tmp_path / "run", plugins=mine).failed == 1
    assert "sys.exit(" in rows(tmp_path / "run")[0]["message"]


def test_the_own_steps_or_solve_of_a_built_in_method_s_subclass_run(mine, tmp_path):
    given = config(method=["mine:steep", "mine:Halved", "mine:Idle"], lam=0.01, iterations=3)
    jc.run(given, tmp_path / "run", plugins=mine, report=False)
    errors = [float(row["error"]) for row in rows(tmp_path / "run")]
    assert errors == pytest.approx([0, 0.5, 1], abs=0.05)


def test_an_option_may_be_a_plugin_s_object(mine, tmp_path):
    given = config(method="hqs", lam=0.01, options={"hqs": {"denoiser": "mine:blank"}})
    jc.run(given, tmp_path / "run", plugins=mine, report=False)
    (row,) = rows(tmp_path / "run")
    assert (row["options"], float(row["error"])) == ('denoiser="mine:blank"', 1)
