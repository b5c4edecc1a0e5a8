import tomllib
from pathlib import Path

import numpy as np
import pytest
from reference import scene
from studies import config, rows

import jaxconv as jc

ROOT = Path(__file__).parents[2]
STUDIES = ("boundaries", "dimensions", "first", "methods", "paper", "rules", "truncation")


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
        ("method=tikonov", "sweep.method: .*Did you mean 'tikhonov'"),
        ("metrics=snr", "sweep.metrics: .*Did you mean 'psnr'"),
        ("best_by=ssim", "best_by 'ssim'"),
        ("options.tv.nonnegative=true", "sweep.options.tv is not used"),
        ("options.tikhonov.penalti=gradient", "Did you mean 'penalty'"),
        ("options.tikhonov.lam=-1", "lam: .*greater than or equal to 0"),
        ("sweep={method='tv',lam=1,options.tv.nonnegative='no'}", "valid boolean, not 'no'"),
        ("scene=nowhere/*.png", "No data file matches"),
        ("simulate=unknown", "problem.simulate: .*Choose from: cropped, zero, periodic"),
        ("simulate=mine:rule", "--plugin mine.py"),
        ("boundary=syntetic", "Or quadratic, synthetic"),
        ("likelihood=poison", "sweep.likelihood: .*Did you mean 'poisson'"),
        ("likelihood=poisson:gian=2", "Did you mean 'gain'"),
        ("likelihood=poisson", "No combination.*cannot use this Poisson"),
        ("rule=gvc", "sweep.rule: .*Choose from: .*gcv"),
        ("impulse=20", "sweep.impulse: .*less than or equal to 1"),
        ("peak=0", "sweep.peak"),
        ("colour=true", "no scene is in colour"),
        ("problem.color=true", "Did you mean 'colour'"),
        ("view=299", "too few for the PSF"),
        ("downsample=1000", "problem.downsample"),
        ("psf={source='disk:radius=2',seeds=2}", "has no seeds"),
        ("psf={source='disk:radius=2',bsnr=2,peak=3}", "several noise levels"),
        ("psf={source='disk:radius=2',snr=2}", "Did you mean 'bsnr'"),
        ("format=2", "Upgrade"),
        ("memory=1kB", "run.memory"),
        ("seeds=1000000000000", "past the limit"),
        ("seeds=600000", "past the limit"),
        ("lam={from=1,to=2,count=1000000000000}", "past the limit"),
        ("report.colums=psf", "report.colums: .*Did you mean 'columns'.*Choose from: metrics"),
        ("report.columns=boundry", "report.columns: .*Did you mean 'boundary'"),
        ("report.metrics=ssim", "report.metrics: .*Choose from: error, psnr, isnr"),
        ("report.labels.tikonov=T", "report.labels: .*Did you mean 'tikhonov'"),
        ("report.decimals=-1", "report.decimals: Give a count"),
        ("report.decimals.ssim=2", "report.decimals: Unknown recorded metric"),
        ("report.zoom=5", "report.zoom"),
        ("report.zoom=9:3", "report.zoom: Write rows and columns"),
        ("report.zoom=0:9,0:9", "lies within no scene"),
        ("report.zoom=0:900", "has 284 samples"),
        ("report.width=3mm", "report.width: Give 2.5 to 20 inches"),
        ("report.figures.noise=0.5", "report.figures: .*Choose from: 0.01"),
        ("report.figures.nose=0.5", "Did you mean 'noise'"),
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
    assert jc.run(path, dry_run=True).points > (100 if path.stem in STUDIES else 40)


SPAN = {"from": 0.5, "to": 2, "count": 1001}


@pytest.mark.parametrize(
    "problem, sweep",
    [
        ({}, {"method": "lplq", "options": {"lplq": {"p": SPAN, "q": SPAN}}}),
        ({}, {"method": "lplq", "options": {"lplq": {"p": SPAN}}, "seeds": 1000}),
        ({}, {"lam": SPAN | {"count": 10**6}, "noise": SPAN | {"count": 10**6}}),
        ({"psf": {"source": "shake:size=9", "seeds": 2000}}, {"lam": SPAN}),
        ({"downsample": list(range(1, 101)), "frames": list(range(1, 101))}, {"seeds": 101}),
    ],
)
def test_too_many_points_are_refused_before_any_input_is_read(problem, sweep):
    given = config("absent.png", **{"lam": 0.1} | sweep)
    given["problem"] |= problem
    with pytest.raises(jc.InputError, match="past the limit"):
        jc.run(given, dry_run=True)


def test_a_line_that_is_not_toml_is_quoted(tmp_path):
    (tmp_path / "c.toml").write_text("format = 1\r\ntitle =\u00a0'x'", "utf-8")
    with pytest.raises(jc.InputError, match=r"line 2.*title =\\xa0"):
        jc.run(tmp_path / "c.toml", dry_run=True)


def test_the_first_study_needs_no_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert "sample:" in (ROOT / "configs/first.toml").read_text("utf-8")
    assert any(name.startswith("scikit-image") for name in project["dependencies"])


def test_both_bases_of_one_operator_are_swept():
    given = config("sample:camera", method="tsvd", threshold=0.1, basis=["eigen", "svd"])
    found = jc.run(given, dry_run=True)
    assert (found.points, found.skipped) == (2, [])


def test_a_folder_or_a_glob_of_scenes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my [set]").mkdir()
    for seed, name in enumerate(["b.npy", "a.npy", ".hidden.npy"]):
        np.save(f"my [set]/{name}", scene((300,), seed).astype("f"))
    Path("my [set]/notes.pdf").write_text("not a scene")
    Path("my [set]/a.npy").rename("blob")
    Path("my [set]/a.npy").symlink_to("../blob")
    for number, pattern in enumerate(["my [set]", "**/*.np?"]):  # The second passes run0's parts.
        jc.run(config(pattern, lam=0.1), f"run{number}", report=False)
        table = rows(tmp_path / f"run{number}")
        assert [row["scene"] for row in table] == ["my [set]/a.npy", "my [set]/b.npy"]
        assert table[0]["error"] != table[1]["error"]
