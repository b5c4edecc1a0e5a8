"""Runs a page's examples: its Python, its configs and its jaxconv commands."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import photograph

import jaxconv as jc
from jaxconv.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([\w.]+)")?\n(.*?)^```', re.M | re.S)


def stand_ins():
    """Small files with the names that the manual uses for users' own."""
    h = np.asarray(jc.psf.gaussian(1.0))
    plane = photograph(h, (40, 40), 0.01)[1].astype("f")
    volume = np.stack([plane * (2 + np.sin(z / 3)) for z in range(12)]).astype("f")
    arrays = {
        "ic3478rss_256.fits": plane,
        "ic3478rss_256_mask.fits": plane > 0.95,
        "psf_moffat_51.fits": h,
        "LS4.txt": photograph(jc.psf.gaussian(6.0, ndim=1), (300,), 0.01)[1],
        "bars_data.tif": volume,
        "bars_kernel.tif": np.asarray(jc.psf.gaussian(0.5, ndim=3)),
    }
    for name, array in arrays.items():
        jc.files.write(name, array)


def run_examples(text, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/img", tmp_path / "docs/img")
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    stand_ins()
    names = {}
    if "import torch" in text:
        pytest.importorskip("torch")
    for language, file, block in BLOCK.findall(text):
        if file:
            Path(file).write_text(block, "utf-8")
        elif language == "python":
            exec(block, names)
        elif language == "toml":
            Path("study.toml").write_text(block)
            assert jc.run("study.toml", dry_run=True).points
        elif language == "sh":
            for line in re.findall(
                r"^(?:\.venv/bin/)?jaxconv (.*)", block.replace("\\\n", ""), re.M
            ):
                assert main(shlex.split(line, comments=True)) == 0
    sys.modules.pop("mine", None)
