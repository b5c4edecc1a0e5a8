"""A program that was written against a release keeps working."""

import json
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from reference import close
from release import pins

HERE = Path(__file__).parent
INTERFACES = {r: json.loads((HERE / r / "interface.json").read_text()) for r in pins.CALLS}
REQUIRED = "<class 'inspect._empty'>"


@pytest.mark.parametrize("release", INTERFACES)
def test_names_take_the_same_arguments(release):
    for name, old in INTERFACES[release]["names"].items():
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


@pytest.mark.parametrize("release", INTERFACES)
def test_commands_take_the_same_flags(release):
    for command, flags in INTERFACES[release]["flags"].items():
        assert set(flags) - {"--linear"} <= set(pins.flags(command)), command


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r, calls in pins.CALLS.items() for name in calls()]
)
def test_results_stay(x64, release, name):
    call, tolerance = pins.CALLS[release]()[name]
    with np.load(HERE / release / "results.npz") as stored:
        close(call(), stored[name], tolerance)


def test_the_shipped_weights_restore_no_worse_than_the_released_ones(x64):
    scene, _ = pins.scene_and_photograph()
    with np.load(HERE / "3e8b57d" / "results.npz") as stored:
        results = pins.CALLS["3e8b57d"]()["learned"][0](), stored["learned"]
    now, released = (np.linalg.norm(x[5:-5, 5:-5] - scene) for x in results)
    assert now <= released
