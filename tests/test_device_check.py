"""`python -m experiments.device`, on the CPU."""

import math

import jax.numpy as jnp

from experiments import device
from experiments.device_cases import cases
from jaxconv.methods.table import METHODS


def test_it_writes_both_tables_and_its_peers_solve_the_same_problems(tmp_path):
    path = tmp_path / "table.md"
    assert not device.main(["--quick", "--only", "solve, FFT", "--only", "mirror", "-o", str(path)])
    rows = [line.strip("| ").split(" | ") for line in path.read_text("utf-8").splitlines()]
    assert [row[0] for row in rows if row[-1] == "agrees"] == ["operator, mirror", "solve, FFT"]
    *solves, sweep = (float(row[-1]) for row in rows if row[0].endswith("64²"))
    assert len(solves) == 3 and max(solves) < 1e-3 and sweep < 0.1


def test_it_reports_lost_precision_a_failure_and_a_lack_of_time():
    def rounded(psf, b):
        return psf.sum() * (b if b.dtype == jnp.float64 else b.astype(jnp.float16).astype(b.dtype))

    every = cases(16)
    assert {f"method, {name}, reflexive" for name in METHODS} < set(every)
    case = every["operator, zero"]
    chosen = {
        "bad": case._replace(function=lambda *_: 1 / 0),
        "half": case._replace(function=rounded),
    }
    found = [cells[-1] for cells in device.verdicts(chosen, "cpu", math.inf)]
    assert found == ["**ZeroDivisionError**: division by zero", "**differs**"]
    assert "TimeoutError" in next(device.verdicts({"half": chosen["half"]}, "cpu", 0))[-1]
