"""The tables of docs/findings.md. It runs, or resumes, studies of configs/ under FOLDER.

python -m experiments.findings FOLDER [STUDY ...] [KEY=VALUE ...]

It prints the tables. That of `methods` it also writes into the page, as it does the pictures.
"""

import csv
import functools
import re
import shutil
import sys
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import jaxconv as jc
from experiments.common import PICTURES, header, row
from jaxconv.methods.table import METHODS
from jaxconv.sweeps.report.curves import interval

ROOT = Path(__file__).parents[1]
_BOTH_STRATEGIES = ("tikhonov", "cgls")


def study(name: str, variant: str = "", *overrides: str, report: bool = False) -> dict[str, Any]:
    folder, config = Path(sys.argv[1]) / (name + variant), ROOT / "configs" / f"{name}.toml"
    return jc.run(config, folder, overrides=overrides, extend=True, report=report).summary


def printed_tables(path: Path) -> list[tuple[str, str]]:
    """Each one's title and its lines."""
    return re.findall(r"^### (.*)\n\n((?:\|.*\n)+)", path.read_text("utf-8"), re.M)


def standard(name: str) -> None:
    """The tables in decibels. It takes `--set`'s texts from the command, for the user's files."""
    study(name, "", *(word for word in sys.argv[2:] if "=" in word))
    for title, table in printed_tables(Path(sys.argv[1]) / name / "table.md"):
        if not title.startswith("Relative error"):
            print(f"{title}\n\n{table}")


def methods() -> None:
    swept = {best["method"] for best in study("methods")["best"]}
    swept |= set(tomllib.loads((ROOT / "configs/baselines.toml").read_text())["sweep"]["method"])
    if missing := set(METHODS) - swept:
        sys.exit(f"Add {', '.join(missing)} to configs/methods.toml or configs/baselines.toml.")
    folder, page = Path(sys.argv[1]) / "methods", ROOT / "docs/findings.md"
    tables = printed_tables(folder / "table.md") + printed_tables(folder / "details.md")
    psnr = [table for title, table in tables if "PSNR" in title][-1]
    # The overview's method, error, PSNR and SSIM, and the paired difference in PSNR.
    table = ""
    for overview, differences in zip(tables[0][1].splitlines(), psnr.splitlines(), strict=True):
        cells = [overview.split("|")[i] for i in (1, 3, 4, 6)] + [differences.split("|")[-2]]
        table += f"|{'|'.join(cells)}|\n".replace("less the best", "PSNR less the best")
    print(table)
    rows = re.compile(r"^\| method \|.*\n(\|.*\n)*", re.M)
    page.write_text(rows.sub(lambda _: table, page.read_text("utf-8"), count=1), "utf-8")


def baselines() -> None:
    """The mean error of each method under each PSF and boundary."""
    cells = defaultdict(lambda: defaultdict(list))
    for best in study("baselines")["best"]:
        if best["method"] in METHODS:
            name = best["method"], best["strategy"] if best["method"] in _BOTH_STRATEGIES else ""
            cells[name][best["psf"].split(":")[0], best["boundary"]].append(best["error"]["mean"])
    columns = list(cells["tv", ""])
    tops = {c: min(np.mean(cell.get(c, np.inf)) for cell in cells.values()) for c in columns}
    header("method", *(", ".join(column) for column in columns))
    for name, cell in cells.items():
        means = {c: np.mean(scores) for c, scores in cell.items()}
        texts = {c: f"**{v:.3f}**" if v == tops[c] else f"{v:.3f}" for c, v in means.items()}
        row(" ".join(name).strip(), *(texts.get(c, "") for c in columns))


def reblurring() -> None:
    """The mean error under each strategy, for each PSF."""
    cells = defaultdict(lambda: defaultdict(list))
    for best in study("reblurring")["best"]:
        name = f"{best['method']} {best.get('penalty') or ''}".strip()
        cells[name, best["strategy"]][best["psf"]].append(best["error"]["mean"])
    header("method", "strategy", *next(iter(cells.values())))
    for names, errors in sorted(cells.items()):
        row(*names, *(f"{np.mean(each):.3f}" for each in errors.values()))


def span(gap: dict[str, float]) -> str:
    return f"{gap['mean']:+z.5f} ± {gap['high'] - gap['mean']:.5f}"


def paired(summary: dict[str, Any], method: str = "tikhonov") -> None:
    """The errors of the two strategies or bases, for each scene and noise level."""
    cells: dict[str, dict[float, list[str]]] = defaultdict(lambda: defaultdict(list))
    for best in summary["best"]:
        if best["method"] == method:
            cells[best["scene"].split(":")[1]][best["noise"]].append(f"{best['error']['mean']:.4f}")
    first, *others = (f"{100 * level:g}%" for level in next(iter(cells.values())))
    header("scene", f"{first} noise", *others)
    for scene, errors in cells.items():
        row(scene, *map("/".join, errors.values()))
    gaps = (pair["difference"] for pair in summary["comparisons"])
    print(f"Every difference is known to ±{max(gap['high'] - gap['mean'] for gap in gaps):.4f}.")


def paper() -> None:
    paired(study("paper", report=True))
    others = (
        'scene=["builtin:steps", "builtin:peaks", "builtin:smooth"]',
        "noise=[0.01, 0.1]",
        "report={}",
    )
    paired(study("paper", "-others", *others))
    errors = defaultdict(list)
    with open(Path(sys.argv[1]) / "paper/results.csv", encoding="utf-8") as file:
        for r in csv.DictReader(file):
            value = r["lam"] if r["method"] == "tikhonov" else r["threshold"]
            errors[r["method"], r["noise"], value, r["strategy"]].append(float(r["error"]))
    gaps = {
        k[:3]: np.subtract(v, errors[*k[:3], "homogeneous"])
        for k, v in errors.items()
        if k[3] == "reblur"
    }
    for lam in ("0.001", "0.01", "0.1", "1.0"):
        print(
            f"At 1% noise and λ = {lam}: {span(interval(gaps['tikhonov', '0.01', lam]).as_dict())}"
        )
    print(
        "Largest difference under TSVD:",
        max(abs(v).max() for k, v in gaps.items() if k[0] == "tsvd"),
    )
    for name in ("problem-1", "restorations-1", "error", "noise"):
        target = PICTURES / f"paper-{name.removesuffix('-1')}.png"
        shutil.copy(Path(sys.argv[1]) / f"paper/{name}.png", target)


def boundaries() -> None:
    cells = defaultdict(lambda: defaultdict(list))
    for r in study("boundaries")["best"]:
        cells[r["psf"].split(":")[0], f"{r['noise']:.1%}"][r["boundary"]].append(r["error"]["mean"])
    header("PSF", "noise", *next(iter(cells.values())))
    for key, errors in cells.items():
        means = [np.mean(values) for values in errors.values()]
        row(*key, *(f"**{v:.3f}**" if v == min(means) else f"{v:.3f}" for v in means))


def rules() -> None:
    best, cells = study("rules")["best"], defaultdict(lambda: defaultdict(list))
    keys = ("boundary", "penalty", "noise", "scene")
    oracle = {tuple(r[k] for k in keys): r["error"]["mean"] for r in best if r["rule"] == "fixed"}
    for r in best:
        key = tuple(r[k] for k in keys)
        if r["rule"] != "fixed":
            cells[key[:3]][r["rule"]].append(r["error"]["mean"] / oracle[key])
    header("boundary", "penalty", "noise", *next(iter(cells.values())))
    for (boundary, penalty, noise), ratios in cells.items():
        row(boundary, penalty, f"{noise:.1%}", *map(stats.gmean, ratios.values()))


STUDIES = {
    "methods": methods,
    "baselines": baselines,
    "reblurring": reblurring,
    "paper": paper,
    "dimensions": lambda: paired(study("dimensions")),
    "truncation": lambda: paired(study("truncation"), "tsvd"),
    "boundaries": boundaries,
    "rules": rules,
}
STANDARD = ("cameraman", "dpir", "colour", "photons", "impulses", "super-resolution", "blind")
STUDIES |= {name: functools.partial(standard, name) for name in STANDARD}

if __name__ == "__main__":
    for chosen in [word for word in sys.argv[2:] if "=" not in word] or STUDIES:
        STUDIES[chosen]()
