"""Resuming and extending, in folders of every format."""

import json
import random
import shutil
import time
import tomllib
from pathlib import Path

import filelock
import numpy as np
import pytest
from reference import scene
from studies import assert_same_table, config, launch, rows

import jaxconv as jc

pytestmark = pytest.mark.filterwarnings("ignore:The best .* end of its grid")
HERE = Path(__file__).parent


def lines(folder):
    return (folder / "results.csv").read_bytes().splitlines()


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
    with pytest.raises(jc.InputError, match="input files"):
        jc.run(given, tmp_path / "run", extend=True)
    assert (tmp_path / "run/results.csv").read_bytes() == before


@pytest.mark.parametrize(
    "more, added",
    [
        ("seeds=3", 4),
        ("lam=[0.003, 0.01, 0.1]", 2),
        ("noise=[0.01, 0.1]", 8),
        ("scene=['builtin:steps', 'builtin:mixed']", 8),
        ("boundary=['reflexive', 'antireflective']", 8),
        ("penalty=['identity', 'gradient']", 6),
    ],
)
def test_an_extended_run_keeps_its_rows_and_equals_a_fresh_one(more, added, tmp_path):
    sweep = {"method": ["tikhonov", "cgls"], "lam": [0.01, 0.1], "iterations": 3, "rule": "lcurve"}
    given = config(boundary="antireflective", seeds=2, **sweep)
    jc.run(given, tmp_path / "run", report=False)
    before = lines(tmp_path / "run")
    with pytest.raises(jc.InputError, match="Pass --extend"):
        jc.run(given, tmp_path / "run", overrides=[more])
    found = jc.run(given, tmp_path / "run", overrides=[more], extend=True, report=False)
    assert (found.reused, found.points) == (8, 8 + added)
    assert set(before) < set(lines(tmp_path / "run"))
    jc.run(given, tmp_path / "fresh", overrides=[more], report=False)
    assert lines(tmp_path / "run") == lines(tmp_path / "fresh")
    assert jc.run(tmp_path / "run/config.toml", tmp_path / "run", report=False).reused == 8 + added


def test_extending_adds_to_what_the_config_no_longer_lists(tmp_path):
    jc.run(config(lam=0.1), tmp_path, report=False)
    (before,) = rows(tmp_path)
    more = config("builtin:steps", method="cgls", iterations=3, seed=[7], metrics="residual")
    found = jc.run(more, tmp_path, extend=True, report=False)
    after = rows(tmp_path)
    assert found.points == len({(r["scene"], r["method"], r["seed"]) for r in after}) == 8
    assert before.items() < after[0].items() and all(float(row["residual"]) > 0 for row in after)
    with pytest.raises(jc.InputError, match="problem.size differs"):
        jc.run(more, tmp_path, overrides=["size=100"], extend=True)


def test_an_option_can_be_added_to_a_method(tmp_path):
    given = config(method="richardson_lucy", iterations=3)
    jc.run(given, tmp_path, report=False)
    more = ["options.richardson_lucy.background=0.1"]
    assert jc.run(given, tmp_path, overrides=more, extend=True, report=False).reused == 1
    assert [row["options"] for row in rows(tmp_path)] == ["none", "background=0.1"]


def test_a_killed_extension_resumes(tmp_path):
    given = config(lam=[0.01, 0.1], seeds=3000)
    jc.run(given, tmp_path / "whole", report=False)
    jc.run(given, tmp_path / "killed", overrides=["seeds=2"], report=False)
    before, target = lines(tmp_path / "killed"), random.Random(0).randrange(2, 30)
    process = launch(tmp_path, given, "killed", "--extend")
    while process.poll() is None and len(list(tmp_path.glob("killed/parts/*.npz"))) < target:
        time.sleep(0.002)
    process.kill()
    assert process.wait() == -9 and lines(tmp_path / "killed") == before
    assert 2 * 2 < jc.run(given, tmp_path / "killed", extend=True, report=False).reused < 6000
    assert lines(tmp_path / "killed") == lines(tmp_path / "whole")


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_a_stored_run_opens_resumes_and_extends(name, tmp_path):
    folder = shutil.copytree(HERE / name, tmp_path / "run")
    found = jc.run(folder / "config.toml", folder, report=False)
    assert found.reused == found.points and lines(folder) == lines(HERE / name)
    stored = json.loads((HERE / name / "summary.json").read_text())["best"]
    assert found.summary["best"] == [row | {"error": pytest.approx(row["error"])} for row in stored]
    found = jc.run(folder / "config.toml", folder, overrides=["seeds=3"], extend=True, report=False)
    assert 3 * found.reused == 2 * found.points and set(lines(HERE / name)) < set(lines(folder))

    folder = shutil.copytree(HERE / name, tmp_path / "unfinished")
    max(folder.glob("parts/*")).unlink()
    assert 0 < jc.run(folder / "config.toml", folder, report=False).reused < found.reused
    assert_same_table(HERE / name, folder)


def test_every_kind_of_group_of_format_1_finds_its_settings(tmp_path):
    """The parts are the release's, and so is expected.csv, which it wrote from them."""
    folder = shutil.copytree(HERE / "format-1-every-case", tmp_path / "copy") / "run"
    found = jc.run(folder / "config.toml", folder, report=False)
    assert found.reused == found.points
    for ours, theirs in zip(rows(folder), rows(folder.parent, "expected.csv"), strict=True):
        if theirs["iterations"] and theirs["rule"] == "fixed":
            theirs["converged"] = "True"
        assert ours == theirs


def test_inputs_of_format_1_may_move_but_not_change(tmp_path):
    copy = shutil.copytree(HERE / "format-1-every-case", tmp_path / "copy")
    given, moved = tomllib.loads((copy / "run/config.toml").read_text()), tmp_path / "moved.npz"
    (copy / "data.npz").rename(moved)
    for entry in (entry for entries in given["problem"].values() for entry in entries):
        entry |= {k: v.replace("../data.npz", str(moved)) for k, v in entry.items()}
    arrays, record = dict(np.load(moved)), (copy / "run/run.json").read_bytes()
    np.savez(moved, **arrays | {"scene": arrays["scene"][::-1]})
    with pytest.raises(jc.InputError, match="input files differ"):
        jc.run(given, copy / "run", report=False)
    assert (copy / "run/run.json").read_bytes() == record
    np.savez(moved, **arrays)
    assert jc.run(given, copy / "run", report=False).reused == 88


def test_a_damaged_part_is_named(tmp_path):
    jc.run(config(lam=0.1), tmp_path, report=False)
    (part,) = tmp_path.glob("parts/*")
    part.write_bytes(part.read_bytes()[:100])
    with pytest.raises(jc.InputError, match=f"{part.name} is damaged"):
        jc.run(config(lam=0.1), tmp_path, report=False)


def test_a_run_of_the_release_3e8b57d_opens_resumes_and_extends(tmp_path):
    """It has a pair, a plugin, a rule, options and both kinds of noise."""
    stored = HERE / "format-2-3e8b57d"

    def run(name, **arguments):
        folder = tmp_path / name / "run"
        plugin = stored / "mine.py"
        return jc.run(folder / "config.toml", folder, plugins=plugin, report=False, **arguments)

    for name in ("whole", "unfinished"):
        shutil.copytree(stored, tmp_path / name)
    found = run("whole")
    assert found.reused == found.points and lines(found.folder) == lines(stored / "run")
    table = rows(found.folder, "table.csv")
    for old in rows(stored / "run", "table.csv"):  # Its names left out the penalty.
        old["method"] = old["method"].replace("tikhonov", "tikhonov gradient")
        assert any(old.items() <= new.items() for new in table), old
    found = run("whole", overrides=["seeds=3"], extend=True)
    assert (found.reused, found.points) == (42, 60)
    assert set(lines(stored / "run")) < set(lines(found.folder))

    for part in sorted(tmp_path.glob("unfinished/run/parts/*"))[1:]:
        part.unlink()
    found = run("unfinished")
    assert 0 < found.reused < found.points
    assert_same_table(stored / "run", found.folder)


def test_a_run_of_the_release_820b676_opens_resumes_and_extends(tmp_path):
    """It has tuning scenes, a plugin, a rule, iterative methods, and "rl" for richardson_lucy."""
    stored = HERE / "format-3-820b676"

    def run(name, **arguments):
        folder, plugin = tmp_path / name / "run", tmp_path / name / "mine.py"
        return jc.run(folder / "config.toml", folder, plugins=plugin, report=False, **arguments)

    shutil.copytree(stored, tmp_path / "whole")
    found = run("whole")
    assert found.reused == found.points and lines(found.folder) == lines(stored / "run")
    assert json.loads((found.folder / "run.json").read_text())["format"] == 4
    with pytest.warns(UserWarning, match="mix two definitions of .*cgls"):
        found = run("whole", overrides=["seeds=3"], extend=True)
    assert (found.reused, found.points, found.failed) == (94, 141, 0)
    assert set(lines(stored / "run")) < set(lines(found.folder))

    shutil.copytree(stored, tmp_path / "edited")
    with (tmp_path / "edited/mine.py").open("a") as file:
        file.write("# A comment.")
    with pytest.warns(UserWarning, match="mine.py has changed"):
        assert run("edited", extend=True).points == 94

    shutil.copytree(stored, tmp_path / "unfinished")
    max(tmp_path.glob("unfinished/run/parts/*")).unlink()
    found = run("unfinished")
    assert 0 < found.reused < found.points == len(rows(found.folder)) and not found.failed
    assert len(set(lines(stored / "run")) & set(lines(found.folder))) > found.reused


@pytest.mark.parametrize("name", ["format-1", "format-2-3e8b57d/run", "format-3-820b676/run"])
def test_a_stored_run_is_drawn(name, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path: path.touch())
    shutil.copytree(HERE / name.removesuffix("/run"), tmp_path / name.removesuffix("/run"))
    folder = tmp_path / name
    page = jc.report(folder, plugins=folder.parent.glob("mine.py")).read_text("utf-8")
    assert "Restorations (" in page and lines(folder) == lines(HERE / name)
    ours, theirs = (json.loads((f / "summary.json").read_text()) for f in (folder, HERE / name))
    errors = {round(row["error"]["mean"], 9) for row in theirs["best"]}
    assert errors >= {round(row["error"]["mean"], 9) for row in ours["best"]} != set()
    assert jc.report(folder, overrides=["columns=noise"]).exists()


@pytest.mark.parametrize(
    "named, added",
    [
        ({"sweep": {"seeds": 2}}, 3),
        ({"sweep": {"bsnr": 30}}, 3),
        ({"sweep": {"lam": 0.5}}, 1),
        ({"sweep": {"method": "richardson_lucy", "iterations": 2}}, 1),
        ({"sweep": {"options": {"tikhonov": {"iterations": 50}}}}, 2),
        ({"problem": {"scene": "builtin:steps"}}, 3),
        ({"problem": {"simulate": "zero"}}, 3),
    ],
)
def test_extending_adds_only_what_the_config_names(named, added, tmp_path):
    sweep = {"method": ["tikhonov", "richardson_lucy"], "boundary": "periodic", "noise_std": 0.05}
    options = {"tikhonov": {"lam": [0.01, 0.1]}, "richardson_lucy": {"background": 0.1}}
    given = config(penalty="gradient", iterations=3, best_by="psnr", options=options, **sweep)
    given["problem"] |= {"size": 100, "restoring_psf": "gaussian:sigma=2.1"}
    jc.run(given | {"title": "Mine", "run": {"memory": "2GB"}}, tmp_path, report=False)
    before = rows(tmp_path)
    found = jc.run({"format": 1} | named, tmp_path, extend=True, report=False)
    assert (found.reused, found.points) == (3, 3 + added)
    assert all(any(old.items() <= new.items() for new in rows(tmp_path)) for old in before)
    kept = tomllib.loads((tmp_path / "config.toml").read_text())
    assert (kept["title"], kept["run"]["memory"], kept["sweep"]["best_by"]) == (
        "Mine",
        "2GB",
        "psnr",
    )
    assert jc.run(tmp_path / "config.toml", tmp_path, report=False).reused == found.points


def test_a_folder_that_is_held_names_its_lock(tmp_path):
    refusal = pytest.raises(jc.InputError, match=r"Another run.*delete .*\.jaxconv\.lock")
    with filelock.FileLock(tmp_path / ".jaxconv.lock"), refusal:
        jc.run(config(lam=0.1), tmp_path)
