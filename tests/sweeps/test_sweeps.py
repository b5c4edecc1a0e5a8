import csv
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import chex
import numpy as np
import pytest
import tomli_w
from reference import close, error, photograph, scene
from skimage import metrics

import jaxconv as jc
from jaxconv.sweeps import evaluation

ROOT = Path(__file__).parents[2]
ALL_METRICS = ["error", "border_error", "psnr", "ssim", "residual"]


def config(source="builtin:mixed", psf="gaussian:sigma=2", **sweep):
    return {"format": 1, "problem": {"scene": source, "psf": psf}, "sweep": sweep}


def rows(folder):
    with open(folder / "results.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def direct(row, x, h):
    p = jc.make_problem(x, h, float(row["noise"]), int(row["seed"]), kind=row["noise_kind"])
    A, b = jc.Convolution(h, p.truth.shape, row["boundary"]), p.observed.astype("f")
    if row["method"] == "tikhonov":
        found = jc.tikhonov(A, b, float(row["lam"]), row["penalty"], row["strategy"])
    elif row["method"] == "tsvd":
        found = jc.tsvd(A, b, float(row["threshold"]), row["basis"], strategy=row["strategy"])
    elif row["method"] == "tv":
        found = jc.total_variation(A, b, float(row["lam"]))
    else:
        found = getattr(jc, row["method"])(
            A, b.clip(0) if "lucy" in row["method"] else b, int(row["iterations"])
        )
    return np.asarray(A.crop(found.x), float), p.truth, error(A(found.x), b)


@pytest.mark.parametrize(
    "shape, sweep",
    [
        (
            (70, 60),
            {
                "boundary": "antireflective",
                "strategy": ["reblur", "homogeneous"],
                "penalty": ["identity", "laplacian"],
            },
        ),
        ((22, 20, 18), {"boundary": "antireflective", "strategy": "homogeneous"}),
        (
            (40, 30),
            {
                "boundary": ["mirror", "periodic", "zero"],
                "method": ["tikhonov", "tsvd"],
                "threshold": 0.05,
            },
        ),
    ],
)
def test_errors_from_coefficients_equal_direct_solves(shape, sweep, tmp_path):
    x, h = scene(shape).astype("f"), jc.psf.gaussian(1.5, 9, ndim=len(shape))
    np.save(tmp_path / "x.npy", x)
    given = config(
        str(tmp_path / "x.npy"),
        "gaussian:sigma=1.5,size=9",
        lam=[1e-6, 1e-2, 1],
        noise=[0.001, 0.1],
        seeds=2,
        metrics=["residual"],
        **sweep,
    )
    jc.run(given, tmp_path / "run", report=False)
    for row in rows(tmp_path / "run"):
        found, truth, residual = direct(row, x, h)
        assert float(row["error"]) == pytest.approx(error(found, truth), 3e-4)
        assert float(row["residual"]) == pytest.approx(residual, 1e-3, 1e-5)


def test_every_method_metric_and_rule(tmp_path):
    x, h = scene((30, 28)).astype("f"), jc.psf.disk(2.0)
    np.save(tmp_path / "x.npy", x)
    methods = ["tikhonov", "tv", "cgls", "gmres", "richardson_lucy"]
    given = config(
        str(tmp_path / "x.npy"),
        "disk:radius=2",
        method=methods,
        lam=[1e-3, 1e-2],
        iterations=[2, 5],
        rule="discrepancy",
        noise_kind="poisson",
        noise=0.02,
        metrics=ALL_METRICS,
    )
    found = jc.run(given, tmp_path / "run", report=False)
    table = rows(tmp_path / "run")
    assert len(table) == found.points == 13 and len(found.skipped) == 2
    for row in table:
        x_hat, truth, residual = direct(row, x, h)
        band = np.pad(np.zeros((22, 20), bool), 2, constant_values=True)
        expected = [
            error(x_hat, truth),
            error(x_hat[band], truth[band]),
            metrics.peak_signal_noise_ratio(truth, x_hat, data_range=1),
            metrics.structural_similarity(truth, x_hat, data_range=1),
            residual,
        ]
        np.testing.assert_allclose([float(row[name]) for name in ALL_METRICS], expected, 2e-3)


def test_one_compilation_and_points_independent_of_their_company(tmp_path, monkeypatch):
    chex.clear_trace_counter()
    evaluation.compute.clear_cache()
    monkeypatch.setattr(evaluation, "_spectral", chex.assert_max_traces(evaluation._spectral, n=1))
    sweep = {
        "boundary": "antireflective",
        "strategy": ["reblur", "homogeneous"],
        "lam": [0.01, 0.3],
    }
    many = jc.run(config(**sweep, noise=[0.01, 0.1], seeds=35), tmp_path / "a", report=False)
    monkeypatch.undo()
    jc.run(config(**sweep, noise=0.1, seed=[33]), tmp_path / "b", report=False)
    same = [row for row in rows(tmp_path / "a") if (row["noise"], row["seed"]) == ("0.1", "33")]
    close(
        [float(row["error"]) for row in rows(tmp_path / "b")],
        [float(row["error"]) for row in same],
        1e-6,
    )
    from scipy import stats

    best = [row for row in many.summary["best"] if row["noise"] == 0.1]
    errors = [
        [
            float(r["error"])
            for r in rows(tmp_path / "a")
            if (r["noise"], r["strategy"], float(r["lam"])) == ("0.1", b["strategy"], b["lam"])
        ]
        for b in best
    ]
    gap = many.summary["comparisons"][1]["difference"]
    close([gap["low"], gap["high"]], stats.ttest_rel(*errors).confidence_interval(), 1e-8)


def test_labels_stay_text_failures_are_recorded_and_pairs_work(tmp_path):
    truth, observed = photograph(jc.psf.disk(2.0), (24, 24), 0.01)
    np.savez(tmp_path / "p.npz", truth=truth, observed=observed)
    np.save(tmp_path / "signed.npy", np.sin(np.arange(50.0) / 5))
    given = config(
        [{"source": "builtin:steps", "label": "=1+1"}, "signed.npy"],
        lam=[0.01, 0.1],
        noise=[0.01, 0.1],
        noise_kind="poisson",
        rule="gcv",
    )
    given["title"] = "<b>x</b>"
    given["problem"]["pair"] = {
        "observed": "p.npz:observed",
        "truth": "p.npz:truth",
        "psf": "disk:radius=2",
        "label": "<b>x</b> $\\bad$",
    }
    (tmp_path / "c.toml").write_text(tomli_w.dumps(given), "utf-8-sig", newline="\r\n")
    found = jc.run(tmp_path / "c.toml", tmp_path / "run")
    table, page = rows(tmp_path / "run"), (tmp_path / "run/report.html").read_text("utf-8")
    assert "<b>x" not in page and "&lt;b&gt;x&lt;/b&gt;" in page and 'src="data:image/png' in page
    assert table[0]["scene"] == "'=1+1" and found.failed == 6
    assert {
        (row["scene"] == "signed.npy", row["status"], "Poisson" in row["message"]) for row in table
    } == {(True, "failed", True), (False, "ok", False)}
    x = jc.tikhonov(jc.Convolution("disk:radius=2", (24, 24)), observed, 0.01).x
    assert float(table[-3]["error"]) == pytest.approx(error(x, truth), 1e-4)
    for name in ("error", "noise", "rules", "restorations-2", "diagnostics-2"):
        assert (tmp_path / f"run/{name}.pdf").exists() and (tmp_path / f"run/{name}.png").exists()
    assert (
        jc.run(tmp_path / "run/config.toml", tmp_path / "run", report=False).summary
        == found.summary
    )


def test_both_bases_of_one_operator_are_swept():
    given = config("sample:camera", method="tsvd", threshold=0.1, basis=["eigen", "svd"])
    found = jc.run(given, dry_run=True)
    assert (found.points, found.skipped) == (2, [])


def test_a_stored_run_of_format_1_opens_and_resumes(tmp_path):
    stored = Path(__file__).parent / "format-1"
    shutil.copytree(stored, tmp_path / "run")
    (tmp_path / "run/parts/1-0.npz").unlink()
    jc.run(tmp_path / "run/config.toml", tmp_path / "run", report=False)
    assert_same_table(stored, tmp_path / "run")


def test_other_folders_are_refused(tmp_path):
    np.save(tmp_path / "x.npy", scene((50,)))
    given = config(str(tmp_path / "x.npy"), lam=0.1)
    jc.run(given, tmp_path / "run", report=False)
    before = (tmp_path / "run/results.csv").read_bytes()
    for overrides in (["lam=0.2"], ["problem.psf=disk:radius=2"]):
        with pytest.raises(jc.InputError, match="another config"):
            jc.run(given, tmp_path / "run", overrides=overrides)
    with pytest.raises(jc.InputError, match="not a run folder"):
        jc.run(given, tmp_path)
    np.save(tmp_path / "x.npy", scene((50,), 1))
    with pytest.raises(jc.InputError, match="input files"):
        jc.run(given, tmp_path / "run")
    assert (tmp_path / "run/results.csv").read_bytes() == before


@pytest.mark.parametrize(
    "override, message",
    [
        ("sweep.boundry=zero", "sweep.boundry: .*Did you mean 'boundary'"),
        ("sweep.boundary=reflexiv", "sweep.boundary: .*Did you mean 'reflexive'"),
        ("sweep.psf=BOX", r"belongs in \[problem\]"),
        ("lam=-1", "sweep.lam: .*greater than or equal to 0"),
        ("lam=[1,1]", "twice"),
        ("lam={from=0,to=1,count=3}", "positive"),
        ("noise=true", "sweep.noise"),
        ("method=cgls", "sweep.iterations is missing"),
        ("strategy=homogeneous", "No combination"),
        ("format=2", "Upgrade"),
        ("memory=1kB", "run.memory"),
        ("seeds=1000000000000", "past the limit"),
        ("seeds=600000", "past the limit"),
        ("lam={from=1,to=2,count=1000000000000}", "past the limit"),
    ],
)
def test_bad_configs(override, message, tmp_path):
    with pytest.raises(jc.InputError, match=message):
        jc.run(config(lam=[0.1, 1]), tmp_path / "run", overrides=[override])
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_shipped_configs_expand(path):
    assert jc.run(path, dry_run=True).points > 100


def launch(tmp_path, folder, *flags, devices=1):
    arguments = [
        sys.executable,
        "-m",
        "jaxconv",
        "run",
        "c.toml",
        "-o",
        folder,
        "--no-report",
        *flags,
    ]
    flag = f"--xla_force_host_platform_device_count={devices}"
    environment = os.environ | {"XLA_FLAGS": flag, "JAXCONV_CACHE": str(tmp_path / "cache")}
    return subprocess.Popen(arguments, cwd=tmp_path, env=environment, stdout=subprocess.DEVNULL)


def assert_same_table(first, second):
    for a, b in zip(rows(first), rows(second), strict=True):
        assert [float(a.pop(k)) for k in ("error", "psnr")] == pytest.approx(
            [float(b.pop(k)) for k in ("error", "psnr")], 1e-4
        )
        assert a == b


def test_devices_and_processes_give_one_table(tmp_path):
    given = config(
        boundary="antireflective",
        method=["tikhonov", "cgls"],
        lam=[0.01, 0.1],
        iterations=3,
        seeds=7,
    )
    (tmp_path / "c.toml").write_text(tomli_w.dumps(given))
    jc.run(given, tmp_path / "one", report=False)
    assert launch(tmp_path, "four", devices=4).wait(200) == 0
    assert len(json.loads((tmp_path / "four/run.json").read_text())["devices"]) == 4
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", "2"]
    pair = [launch(tmp_path, "two", *flags, "--process-id", rank) for rank in "01"]
    try:
        assert [process.wait(200) for process in pair] == [0, 0]
    finally:
        for process in pair:
            process.kill()
    for other in ("four", "two"):
        assert_same_table(tmp_path / "one", tmp_path / other)


def test_the_compiled_sweep_sends_nothing_between_devices():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
from jaxconv.sweeps import config, evaluation, points, scenes
problem = {"scene": "sample:camera", "psf": "BOX", "size": 32}
sweep = {"boundary": "periodic", "lam": 0.1, "rule": "gcv", "metrics": "ssim"}
settings, base = config.load_config({"format": 1, "problem": problem, "sweep": sweep})
found = scenes.Loader(base).scenes(settings.problem)
for group in points.expand(settings.sweep, found, np.dtype("f"))[0]:
    shape = evaluation.Shape(2, 1, 0)
    compiled = evaluation.Compiled(group, ["ssim"], shape, jax.devices(), np.dtype("f"))
    text = compiled.program.as_text()
    assert "fft(" in text and "f32[2,30,30]" in text
    assert not any(word in text for word in ("all-gather", "all-reduce", "all-to-", "collective"))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_killed_run_resumes(tmp_path):
    given = config(lam=[0.01, 0.1], seeds=6000)
    (tmp_path / "c.toml").write_text(tomli_w.dumps(given))
    jc.run(given, tmp_path / "whole", report=False)
    chance = random.Random(0)
    for target in (chance.randrange(1, 40), chance.randrange(60, 100)):
        process = launch(tmp_path, "killed")
        while process.poll() is None and len(list(tmp_path.glob("killed/parts/*.npz"))) < target:
            time.sleep(0.002)
        process.kill()
        assert process.wait() == -9 and not (tmp_path / "killed/results.csv").exists()
    jc.run(given, tmp_path / "killed", report=False)
    assert_same_table(tmp_path / "whole", tmp_path / "killed")
