"""The tables and the figures."""

import itertools
import re

import matplotlib.figure
import matplotlib.text
import numpy as np
import pandas as pd
import pytest
import tomli_w
from markdown_it import MarkdownIt
from reference import close, error, photograph
from scipy import stats
from studies import config, rows

import jaxconv as jc
from jaxconv.sweeps.report import typesetting
from jaxconv.sweeps.scenes import built_in_scene

pytestmark = pytest.mark.filterwarnings("ignore:The best .* end of its grid")
NASTY = r"=a|b *c* [d](e) <i>f</i> `g` _h_ $\bad$ 50% & #1 ~^{x}"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    scenes = ["builtin:mixed", "builtin:steps", {"source": "builtin:peaks", "label": "NA"}]
    sweep = {"lam": {"from": 1e-5, "to": 1, "count": 11}, "iterations": [1, 2], "seeds": 4}
    sweep |= {"method": ["tikhonov", "cgls"], "strategy": ["transpose", "reblur"]}
    given = config(scenes, metrics=["psnr", "ssim"], boundary="antireflective", **sweep)
    with pytest.warns(UserWarning, match="best iterations of cgls is at the upper end") as told:
        summary = jc.run(given, folder, report=False).summary
    assert len(told) == 1
    return given, folder, summary


def test_groupby_on_the_settings_loses_no_row(study):
    points = pd.read_csv(study[1] / "results.csv")
    settings = list(points.columns[: points.columns.get_loc("error")])
    assert points.groupby(settings).ngroups == len(points) == 3 * 2 * 13 * 4
    assert points.lam.dtype == float and points.converged.all()


def test_the_tables_equal_an_analysis_of_the_points(study):
    points, best, pairs = (
        pd.read_csv(study[1] / f"{n}.csv") for n in ("results", "table", "differences")
    )
    points["name"], points["value"] = (
        points.method + " " + points.strategy,
        points.lam + points.iterations,
    )
    for metric, pick in (("error", "idxmin"), ("psnr", "idxmax"), ("ssim", "idxmax")):
        samples = {}
        for (scene, name), own in points.groupby(["scene", "name"]):
            value = getattr(own.groupby("value")[metric].mean(), pick)()
            scene = scene.removeprefix("builtin:")
            samples[scene, name] = own[own.value == value][metric].to_numpy()
            (row,) = best.query(
                "scene == @scene and method == @name and metric == @metric"
            ).itertuples()
            assert (row.value, row.mean) == pytest.approx((value, samples[scene, name].mean()))
            assert row.at_grid_end == (name.startswith("cgls") and value == 2)
        for name in set(points.name):
            samples["mean", name] = [v.mean() for k, v in samples.items() if k[1] == name]
        assert len(own := pairs[pairs.metric == metric]) == 4 * 6
        for row in own.itertuples():
            test = stats.ttest_rel(samples[row.scene, row.first], samples[row.scene, row.second])
            assert (row.low, row.high) == pytest.approx(test.confidence_interval(), 1e-5, 1e-8)
    leader = best.query("scene == 'mean' and metric == 'psnr'")["mean"].max()
    assert f"**{leader:.2f}**" in (study[1] / "table.md").read_text("utf-8")
    assert rf"\textbf{{{leader:.2f}}}" in (study[1] / "table.tex").read_text("utf-8")
    gap, first = study[2]["comparisons"][0]["difference"], pairs.iloc[0]
    close([gap["low"], gap["high"]], [first.low, first.high], 1e-8)


def test_best_by_gives_one_parameter_for_all_metrics(study):
    given, folder, _ = study
    choices = pd.read_csv(folder / "table.csv").groupby(["scene", "method"]).value
    assert choices.nunique().max() > 1
    jc.run(given, folder, overrides=["best_by=ssim"], report=False)
    table = pd.read_csv(folder / "table.csv")
    assert table.groupby(["scene", "method"]).value.nunique().max() == 1
    jc.run(given, folder, report=False)


def test_labels_stay_text_in_markdown_and_latex():
    table = typesetting.Table(NASTY, [NASTY, "a\nb"], [[typesetting.Cell(NASTY)] * 2], "")
    tokens = MarkdownIt("commonmark").enable("table").parse(typesetting.markdown([table]))
    cells = [token.children for token in tokens if token.type == "inline"]
    assert [[(c.type, c.content) for c in cell] for cell in cells] == [
        [("text", text)] for text in (NASTY, NASTY, "a b", NASTY, NASTY)
    ]
    row = typesetting.latex([table]).splitlines()[-4].removesuffix(r" \\")
    assert not set(re.sub(r"\\text[a-z]+\{\}|\\[{}$&#%_]|\{[*[]\}| & ", "", row)) & set(
        "\\{}$&#%_~^<>|["
    )


@pytest.fixture
def no_text_overlaps(monkeypatch):
    """Check each figure as it is saved."""
    drawn, checked = [], []
    draw, save = matplotlib.text.Text.draw, matplotlib.figure.Figure.savefig

    def noting(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn.append((text.get_text(), text.get_window_extent(renderer)))

    def checking(figure, path):
        drawn.clear()
        # Embedding fonts takes most of the time, so only one PDF is real.
        save(figure, path) if path.suffix == ".png" or path.stem == "rules" else path.touch()
        if path.suffix == ".png":
            width, height = figure.get_size_inches() * matplotlib.rcParams["savefig.dpi"]
            for text, box in drawn:
                assert 0 <= box.x0 < box.x1 <= width and 0 <= box.y0 < box.y1 <= height, text
            for (a, first), (b, second) in itertools.combinations(drawn, 2):
                assert not first.overlaps(second), (path.name, a, b)
            checked.append(path.stem)

    monkeypatch.setattr(matplotlib.text.Text, "draw", noting)
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", checking)
    return checked


def test_a_large_study_with_long_labels_fits_its_figures(tmp_path, no_text_overlaps, monkeypatch):
    monkeypatch.setattr("jaxconv.sweeps.report.pictures.MAX_PROBLEMS", 1)
    scenes = [
        {"source": f"builtin:{n}", "label": "W" * 90 + n} for n in ("mixed", "steps", "peaks")
    ]
    psfs = [{"source": f"gaussian:sigma={s},size=17", "label": f"{s} " * 60} for s in (1, 1.5, 2)]
    sweep = {"boundary": ["reflexive", "antireflective"], "noise": [0.001, 0.01]}
    sweep |= {"penalty": ["identity", "gradient", "laplacian"], "strategy": ["auto", "homogeneous"]}
    jc.run(config(scenes, psfs, lam={"from": 1e-9, "to": 1e3, "count": 9}, **sweep), tmp_path)
    assert no_text_overlaps == ["error", "noise", "problem-1", "restorations-1", "diagnostics-1"]


def test_labels_stay_text_failures_are_recorded_and_pairs_work(tmp_path, no_text_overlaps):
    truth, observed = photograph(jc.psf.disk(2.0), (24, 24), 0.01)
    np.savez(tmp_path / "p.npz", truth=truth, observed=observed)
    np.save(tmp_path / "signed.npy", np.sin(np.arange(50.0) / 5))
    given = config(
        [{"source": "builtin:steps", "label": "=1+1"}, "signed.npy"],
        lam=[0.01, 0.1],
        noise=[0.01, 0.1],
        noise_kind="poisson",
        rule=["gcv", "lcurve"],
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
    assert table[0]["scene"] == "'=1+1" and found.failed == 8
    assert {
        (row["scene"] == "signed.npy", row["status"], "Poisson" in row["message"]) for row in table
    } == {(True, "failed", True), (False, "ok", False)}
    x = jc.tikhonov(jc.Convolution("disk:radius=2", (24, 24)), observed, 0.01).x
    assert float(table[-4]["error"]) == pytest.approx(error(x, truth), 1e-4)
    for name in ("error", "noise", "rules", "restorations-2", "diagnostics-2"):
        assert (tmp_path / f"run/{name}.pdf").exists() and (tmp_path / f"run/{name}.png").exists()
    assert (
        jc.run(tmp_path / "run/config.toml", tmp_path / "run", report=False).summary
        == found.summary
    )


def test_two_psfs_and_two_levels_make_one_table(tmp_path):
    psfs, scenes = ["gaussian:sigma=1", "disk:radius=4"], ["builtin:peaks", "builtin:steps"]
    given = config(scenes, psfs, lam=[1e-3, 0.01, 0.1], noise_std=[0.01, 0.03], rule="gcv", seeds=2)
    given["sweep"]["options"] = {"tikhonov": {"penalty": "gradient"}}
    jc.run(given, tmp_path, report=False)
    text = (tmp_path / "table.md").read_text("utf-8")
    assert text.count("###") == (tmp_path / "table.tex").read_text("utf-8").count("toprule") == 1
    head, _, *body = (
        [cell.strip(" *†") for cell in line.split("|")[1:-1]]
        for line in text.splitlines()
        if line.startswith("|")
    )
    assert [row[1:3] for row in body] == 2 * [
        ["observed data", ""],
        ["tikhonov gradient", "oracle"],
        ["tikhonov gradient, gcv", "rule: gcv"],
    ]
    points = pd.read_csv(tmp_path / "results.csv").query("noise_std == 0.03 and rule == 'fixed'")
    best = points.groupby(["scene", "psf", "lam"]).psnr.mean().groupby(["scene", "psf"]).max()
    problems = [
        jc.make_problem(built_in_scene(name[8:]), psf, seed=seed, noise_std=0.03)
        for name, psf, seed in itertools.product(scenes, psfs, range(2))
    ]
    data = np.mean([-10 * np.log10(np.mean((p.observed - p.truth) ** 2)) for p in problems])
    psnr, isnr = (
        [float(row[head.index(f"mean: {m}, dB")]) for row in body[3:5]] for m in ("PSNR", "ISNR")
    )
    assert psnr == pytest.approx([data, best.mean()], abs=0.006)
    assert isnr == pytest.approx([0, best.mean() - data], abs=0.006)


def test_the_report_marks_what_did_not_converge_and_draws_no_lone_point(tmp_path, monkeypatch):
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda _, path: path.touch())
    given = config(method=["tv", "cgls"], lam=1e-3, iterations=1, noise=1e-3)
    given["sweep"] |= {"options": {"tv": {"iterations": 2}}, "rule": "discrepancy"}
    given["problem"]["simulate"] = "periodic"
    jc.run(given, tmp_path)
    table, page = ((tmp_path / name).read_text("utf-8") for name in ("table.md", "report.html"))
    marked = {
        line.split("|")[1].strip(): "‡" in line for line in table.splitlines() if "| " in line
    }
    assert marked["tv iterations=2"] and marked["cgls, discrepancy"] and not marked["cgls"]
    assert "under the periodic boundary" in page and "saw no boundary" not in page
    assert {path.stem for path in tmp_path.glob("*.png")} == {"problem-1", "restorations-1"}


def test_one_psf_at_two_levels_of_its_own_noise_is_drawn_at_each(tmp_path):
    psfs = [{"source": "box:size=1", "label": str(s), "noise_std": s} for s in (0.01, 0.1)]
    jc.run(config(psf=psfs, lam=0.01, boundary="periodic"), tmp_path)
    kept = [dict(np.load(path)) for path in (tmp_path / "pictures").glob("*.npz")]
    noise = sorted(np.std(each["image"] - each["truth"]) for each in kept if "truth" in each)
    assert noise == pytest.approx([0.01, 0.1], rel=0.2)
