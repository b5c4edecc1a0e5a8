"""A program that was written against a release keeps working."""

import json
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from reference import close
from release import pins

RELEASE = Path(__file__).parent / "05fbd58"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
REQUIRED = "<class 'inspect._empty'>"


def test_names_take_the_same_arguments():
    for name, old in INTERFACE["names"].items():
        new = pins.describe(pkgutil.resolve_name(name))
        assert set(old.get("bases", ())) <= set(new.get("bases", ())), name
        assert set(old.get("members", ())) <= set(new.get("members", ())), name
        before, now = old.get("parameters", []), new.get("parameters", [])
        kinds, defaults = ({p[0]: p[i] for p in now} for i in (1, 2))
        for position, (argument, kind, default) in enumerate(before):
            assert argument in kinds, (name, argument)
            if kind != "KEYWORD_ONLY":
                assert now[position][:2] == [argument, kind], (name, argument)
            # None leaves the choice to the function, and the results below show what it chooses.
            assert default == REQUIRED or defaults[argument] in (default, "None"), (name, argument)
        for argument in defaults.keys() - {p[0] for p in before}:
            assert defaults[argument] != REQUIRED or "VAR" in kinds[argument], (name, argument)


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_commands_take_the_same_flags(command):
    assert set(INTERFACE["flags"][command]) <= set(pins.flags(command))


@pytest.mark.parametrize("name", pins.calls())
def test_results_stay(x64, name):
    call, tolerance = pins.calls()[name]
    with np.load(RELEASE / "results.npz") as stored:
        close(call(), stored[name], tolerance)
