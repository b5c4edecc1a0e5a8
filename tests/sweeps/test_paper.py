"""`[report]`, `jaxconv report`, and options that are tuned."""

import shutil

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from studies import config, printed, rows

import jaxconv as jc
from jaxconv.cli import main
from jaxconv.sweeps import redrawing
from jaxconv.sweeps.report.zoom import detailed_border

pytestmark = pytest.mark.filterwarnings("ignore:The best .* end of its grid")
BLEND = """
import jaxconv as jc

def blend(A, b, lam, share=0.5):
    return share * jc.tikhonov(A, b, lam).x + (1 - share) * b
"""
GIVEN = config(
    ["builtin:mixed", "builtin:steps"],
    ["gaussian:sigma=1,size=9", "gaussian:sigma=2,size=9"],
    boundary=["reflexive", "periodic"],
    penalty=["identity", "gradient"],
    lam=[1e-3, 0.03, 1],
    noise=[0.01, 0.1],
    seeds=2,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return jc.run(GIVEN, tmp_path_factory.mktemp("paper"), report=False).folder


@pytest.fixture
def no_files_drawn(monkeypatch):
    saved = []

    def save(figure, path):
        saved.append(figure)
        path.touch()

    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", save)
    return saved


def shown(folder, *overrides):
    jc.run(GIVEN, folder, overrides=["report.metrics=psnr", *overrides], report=False)
    return printed(folder)


@pytest.mark.parametrize("axis", ["boundary", "penalty", "noise", "scene", "psf", "seed", "lam"])
def test_any_axis_gives_the_columns(axis, folder):
    points = pd.read_csv(folder / "results.csv")
    case = ["psf", "noise", "boundary", "penalty"]
    if axis != "lam":
        means = points.groupby([*case, "scene", "lam"]).psnr.transform("mean")
        points = points[
            means == means.groupby([points[key] for key in (*case, "scene")]).transform("max")
        ]
    others = [key for key in case if key != axis]
    expected = points.pivot_table("psnr", others, axis, sort=False).to_numpy()
    if axis in ("scene", "psf"):
        expected = np.column_stack([expected, expected.mean(1)])
    head, *body = shown(folder, f"report.columns={axis}", "report.decimals=3")
    found = [[*map(float, row[3:])] for row in body if row[1].startswith("tikhonov")]
    assert len(head) == 3 + expected.shape[1] and len(found) == len(expected)
    np.testing.assert_allclose(sorted(found), sorted(expected.tolist()), atol=6e-4)


def test_methods_as_columns(folder):
    head, _, *body = shown(folder, "report.columns=method")
    assert head[2:] == ["tikhonov identity (oracle)", "tikhonov gradient (oracle)"]
    by_boundary = shown(folder, "report.columns=boundary")
    assert [row[2:] for row in body[:2]] == np.transpose([r[3:] for r in by_boundary[2:4]]).tolist()


def test_labels_decimals_and_parameters(folder):
    labels = "{tikhonov='T', identity='', periodic='wrapped', psnr='Quality', mixed='first'}"
    more = "report.columns=boundary", "report.decimals.psnr=1", "report.parameters=true"
    head, data, first, second, *_ = shown(folder, f"report.labels={labels}", *more)
    assert head == ["data", "method", "parameter", "reflexive", "wrapped"]
    assert (data[1], first[1], second[1]) == ("observed data", "T", "T gradient")
    best = pd.read_csv(folder / "table.csv").query("metric == 'psnr' and method == 'T reflexive'")
    assert first[3].replace("†", "").replace("*", "") == (
        f"{best['mean'].iloc[2]:.1f} (λ = {best.value.iloc[:2].median():.3g})"
    )
    text = (folder / "table.tex").read_text("utf-8")
    assert "Quality for each method and each boundary" in text and "first and steps" in text
    with pytest.raises(jc.InputError, match="would both be called"):
        shown(folder, "report.labels={identity='', gradient=''}")


def test_a_method_without_the_axis_fills_its_row(tmp_path):
    given = config(
        method=["tikhonov", "tsvd"], lam=0.1, threshold=0.1, penalty=["identity", "gradient"]
    )
    jc.run(given | {"report": {"columns": "penalty", "metrics": "error"}}, tmp_path, report=False)
    head, _, tikhonov, tsvd = printed(tmp_path)
    assert head[2:] == ["identity", "gradient"] and tikhonov[2] != tikhonov[3]
    assert tsvd[2:] == [f"{float(rows(tmp_path)[-1]['error']):.5f}"] * 2


def test_options_are_tuned_with_the_parameter(tmp_path):
    (tmp_path / "mine.py").write_text(BLEND)
    options = {"mine:blend": {"share": [0.2, 0.9, 1.5]}}
    given = config(method="mine:blend", lam=[1e-3, 0.01, 0.1], rule="discrepancy", options=options)
    given["problem"]["tune_on"], folder = ["builtin:steps", "builtin:peaks"], tmp_path / "run"
    jc.run(given, folder, plugins=tmp_path / "mine.py", report=False)
    points, table = (pd.read_csv(folder / f"{name}.csv") for name in ("results", "table"))
    assert [row[:2] for row in printed(folder)[2:]] == [
        ["mine:blend", "tuned"],
        ["mine:blend, discrepancy", "rule: discrepancy, tuned options"],
    ]
    for rule, keys in (("fixed", ["options", "lam"]), ("discrepancy", ["options", "rule"])):
        own = points[points.rule == rule]
        for metric, pick in (("error", "idxmin"), ("psnr", "idxmax")):
            best = getattr(own[own.set == "tuning"].groupby(keys)[metric].mean(), pick)()
            score = own[own.set == "test"].set_index(keys)[metric][best]
            way = "tuned" if rule == "fixed" else rule
            (row,) = table[(table.metric == metric) & (table.chosen_by == way)].itertuples()
            assert (row.tuned_options, row.mean) == (best[0], pytest.approx(score))
    compared = ["report.columns=share", "report.metrics=psnr"]
    jc.run(given, folder, overrides=compared, plugins=tmp_path / "mine.py", report=False)
    assert printed(folder)[0][2:] == ["share = 0.2", "share = 0.9", "share = 1.5"]


def test_a_folder_is_drawn_again_without_its_inputs_or_plugins(
    tmp_path, monkeypatch, no_files_drawn, capsys
):
    (tmp_path / "mine.py").write_text(BLEND)
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((24, 20), "f"))
    given = config(
        str(tmp_path / "x.npy"), "box:size=3", method=["tikhonov", "mine:blend"], lam=[0.01, 0.1]
    )
    jc.run(given, tmp_path / "run", plugins=tmp_path / "mine.py")
    count, points = len(no_files_drawn), (tmp_path / "run/results.csv").read_bytes()
    folder = shutil.move(tmp_path / "run", tmp_path / "elsewhere")
    (tmp_path / "x.npy").unlink()
    monkeypatch.setattr(redrawing, "prepared", lambda *_: pytest.fail("It prepared a solve."))

    assert main(["report", str(folder), "--set", "metrics=psnr"]) == 0
    assert printed(folder)[0][2:] == ["PSNR, dB"] and len(no_files_drawn) == count
    page = jc.report(folder, overrides=["zoom=2:8,4:12", "width=88mm", 'labels."mine:blend"=Ours'])
    assert len(no_files_drawn) == 2 * count
    assert no_files_drawn[-1].get_figwidth() == pytest.approx(88 / 25.4)
    assert "rows 2 to 7, columns 4 to 11" in page.read_text("utf-8")
    assert printed(folder)[-1][0] == "Ours" and (folder / "results.csv").read_bytes() == points

    for key, valid in (("report.colour=1", "metrics, columns"), ("seeds=3", "report.zoom")):
        assert main(["report", str(folder), "--set", key]) == 1 and valid in capsys.readouterr().err


def test_a_picture_that_needs_an_absent_plugin_is_left_out(tmp_path, no_files_drawn):
    (mine := tmp_path / "mine.py").write_text(BLEND)
    jc.run(
        config(method="mine:blend", lam=[0.01, 0.1]), tmp_path / "run", plugins=mine, report=False
    )
    with pytest.warns(UserWarning, match="pictures are left out.*--plugin mine.py"):
        assert "Restorations (" not in jc.report(tmp_path / "run").read_text("utf-8")
    assert "Restorations (" in jc.report(tmp_path / "run", plugins=mine).read_text("utf-8")


def test_only_a_finished_run_is_drawn(folder, tmp_path):
    with pytest.raises(jc.InputError, match="holds no run"):
        jc.report(tmp_path / "absent")
    assert not any(tmp_path.iterdir())
    max(shutil.copytree(folder, tmp_path / "run").glob("parts/*")).unlink()
    with pytest.raises(jc.InputError, match="lacks some of its points"):
        jc.report(tmp_path / "run")


@pytest.mark.parametrize("box", [np.s_[0:10, 20:35], np.s_[17:27, 45:60], np.s_[30:40, 0:15]])
def test_the_zoom_is_the_border_s_most_detailed_part(box, rng):
    truth = np.zeros((40, 60))
    truth[15:25, 20:40] = 9 * rng.random((10, 20))  # More detail, but not at the border.
    truth[box] = 1 + rng.random((10, 15))
    found = detailed_border(np.dstack([truth] * 3))
    assert [s.stop - s.start for s in found] == [10, 15]
    assert all(abs(ours.start - theirs.start) <= 1 for ours, theirs in zip(found, box, strict=True))
    assert detailed_border(np.r_[np.zeros(70), rng.random(10)]) == [slice(70, 80)]


def test_nothing_in_the_folder_names_a_folder_above_the_config(tmp_path, no_files_drawn):
    (home := tmp_path / "alice/secret").mkdir(parents=True)
    np.savez(home / "data.npz", x=np.linspace(0, 1, 40), h=np.ones(3))
    Image.fromarray(np.arange(400).astype("B").reshape(20, 20)).save(home.parent / "y.png")
    (home / "c.toml").write_text(
        f"format = 1\nsweep.lam = 0.1\n[problem]\npsf = '{home}/data.npz:h'\n"
        f"scene = ['data.npz:x', '{home.parent}/y.png']"
    )
    folder = jc.run(home / "c.toml", tmp_path / "run").folder
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        assert b"alice" not in path.read_bytes() and b"secret" not in path.read_bytes(), path
    assert {row["scene"] for row in rows(folder)} == {"data.npz:x", "y.png"}
    assert not (
        jc.run(home / "c.toml", home / "runs/near", report=False).folder / "inputs"
    ).exists()
    shutil.rmtree(home.parent)
    assert jc.run(folder / "config.toml", folder, report=False).reused == 2
    jc.run(folder / "config.toml", tmp_path / "again", report=False)
    assert rows(tmp_path / "again") == rows(folder)
