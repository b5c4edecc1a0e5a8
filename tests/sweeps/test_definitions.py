"""Points whose code has changed since they were stored: a plugin's, or a release's."""

import numpy as np
import pytest
from studies import config, rows

import jaxconv as jc
from jaxconv.sweeps import definitions, work

pytestmark = pytest.mark.filterwarnings("ignore:The best .* end of its grid")
CODE = """
import jaxconv as jc

def scaled(A, b, lam):
    return 1.0 * b

def power():
    return 1

def worst(x, truth):
    return abs(x - truth).max() ** power()

def blank(x, level):
    return 0 * x
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(CODE)
    return tmp_path / "mine.py"


def after_editing(mine, old, new, given):
    mine.write_text(CODE.replace(old, new))
    with pytest.warns(UserWarning, match="mine.py has changed, so its points are computed again"):
        return jc.run(given, mine.with_name("run"), plugins=mine, extend=True, report=False)


def test_an_edited_method_alone_is_computed_again(mine, tmp_path):
    given = config(method=["tikhonov", "mine:scaled"], lam=[0.01, 0.1], metrics="mine:worst")
    given["run"], folder = {"save": True}, tmp_path / "run"
    jc.run(given, folder, plugins=mine, report=False)
    before = rows(folder)
    first = np.load(folder / before[2]["file"])
    mine.write_text(CODE + "# A comment.")
    with pytest.raises(jc.InputError, match="mine.py has changed.*--extend"):
        jc.run(given, folder, plugins=mine)

    found = after_editing(mine, "1.0 * b", "0.0 * b", given)
    after = rows(folder)
    assert (found.reused, found.points) == (2, 4) and after[:2] == before[:2]
    assert [float(row["error"]) for row in after[2:]] == [1, 1]
    assert not np.load(folder / after[2]["file"]).any()
    assert jc.run(given, folder, plugins=mine, report=False).reused == 4

    assert after_editing(mine, "", "", given).reused == 4 and rows(folder) == before
    assert (np.load(folder / before[2]["file"]) == first).all()


def test_the_old_rows_outlast_a_run_that_is_interrupted(mine, tmp_path, monkeypatch):
    given, folder = config(method="mine:scaled", lam=0.1), tmp_path / "run"
    jc.run(given, folder, plugins=mine, report=False)
    before, table, parts = rows(folder), rows(folder, "table.csv"), set(folder.glob("parts/*"))

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(work, "compute", interrupted)
        after_editing(mine, "1.0 * b", "0.0 * b", given)
    assert rows(folder) == before and set(folder.glob("parts/*")) == parts
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path: path.touch())
    with pytest.warns(UserWarning) as told:
        jc.report(folder, plugins=mine)
    assert "unfinished" in str(told[0].message) and "plugin" in str(told[1].message)
    assert rows(folder, "table.csv") == table
    assert jc.run(given, folder, plugins=mine, report=False).reused == 0
    assert float(rows(folder)[0]["error"]) == 1


def test_a_metric_is_computed_again_if_what_it_calls_is_edited(mine, tmp_path):
    given = config(lam=0.1, metrics="mine:worst")
    jc.run(given, tmp_path / "run", plugins=mine, report=False)
    (before,) = rows(tmp_path / "run")
    assert after_editing(mine, "return 1\n", "return 2\n", given).reused == 0
    (after,) = rows(tmp_path / "run")
    assert float(after["mine:worst"]) == pytest.approx(float(before["mine:worst"]) ** 2)


def test_a_point_that_a_metric_broke_is_mended_with_it(mine, tmp_path):
    given = config(lam=0.1, metrics="mine:worst")
    mine.write_text(CODE.replace("return 1\n", "return 1 / 0\n"))
    assert jc.run(given, tmp_path / "run", plugins=mine, report=False).failed == 1
    assert after_editing(mine, "", "", given).failed == 0
    assert rows(tmp_path / "run")[0]["message"] == ""


def test_an_option_that_names_an_edited_plugin_counts_as_its_point(mine, tmp_path):
    options = {"hqs": {"denoiser": "mine:blank"}}
    given = config(method=["tikhonov", "hqs"], lam=0.01, options=options)
    jc.run(given, tmp_path / "run", plugins=mine, report=False)
    assert after_editing(mine, "0 * x", "1 * x", given).reused == 1
    assert float(rows(tmp_path / "run")[1]["error"]) != 1


def test_points_of_an_earlier_release_stand_and_never_mix_in_silence(tmp_path, monkeypatch):
    given = config(method=["tikhonov", "cgls"], lam=0.1, iterations=2) | {"run": {"save": True}}
    jc.run(given, tmp_path, report=False)
    before = rows(tmp_path)
    change = definitions.Change("jaxconv 9 turned it round", lambda case, _: case.method == "cgls")
    monkeypatch.setattr(definitions, "CHANGES", [*definitions.CHANGES, change])
    assert jc.run(given, tmp_path, report=False).reused == 2 and rows(tmp_path) == before
    remark = "Some points (1 of cgls) were computed before jaxconv 9 turned it round."
    assert remark in (tmp_path / "table.md").read_text("utf-8")

    with pytest.warns(UserWarning, match="mix two definitions of cgls.*--recompute"):
        jc.run(given, tmp_path, overrides=["seeds=2"], extend=True, report=False)
    assert all(row in rows(tmp_path) for row in before)
    assert "other points of cgls were computed after" in (tmp_path / "table.md").read_text("utf-8")

    assert jc.run(given, tmp_path, extend=True, recompute=True, report=False).reused == 3
    assert jc.run(given, tmp_path, extend=True, report=False).reused == 4
    assert "computed before" not in (tmp_path / "table.md").read_text("utf-8")
    assert all((tmp_path / row["file"]).exists() for row in rows(tmp_path) + before)
