"""What the tests of sweeps share."""

import csv
import os
import subprocess
import sys

import pytest
import tomli_w


def config(source="builtin:mixed", psf="gaussian:sigma=2", **sweep):
    return {"format": 1, "problem": {"scene": source, "psf": psf}, "sweep": sweep}


def rows(folder, name="results.csv"):
    with open(folder / name, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def printed(folder, name="table.md"):
    """The cells of a Markdown file's tables, without their rules, bold face and marks."""
    lines = (folder / name).read_text("utf-8").replace("\\", "").splitlines()
    cells = [[c.strip(" *†‡") for c in line.split("|")[1:-1]] for line in lines if line[:1] == "|"]
    return [row for row in cells if row[0] != ":--"]


def assert_same_table(first, second, tolerance=1e-4):
    for a, b in zip(rows(first), rows(second), strict=True):
        for key in {"error", "border_error", "psnr", "residual", "lam", "mine:worst"} & set(a):
            ours, theirs = float(a.pop(key) or 0), float(b.pop(key) or 0)
            assert ours == pytest.approx(theirs, tolerance), (key, a)
        assert a == b


def launch(tmp_path, given, folder, *flags, devices=1):
    """The command, in a process of its own."""
    if not (tmp_path / "c.toml").exists():
        (tmp_path / "c.toml").write_text(tomli_w.dumps(given))
    arguments = [sys.executable, "-m", "jaxconv", "run", "c.toml", "-o", folder, "--no-report"]
    flag = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    environment = os.environ | {"XLA_FLAGS": flag, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    return subprocess.Popen(
        [*arguments, *flags], cwd=tmp_path, env=environment, stdout=subprocess.DEVNULL
    )
