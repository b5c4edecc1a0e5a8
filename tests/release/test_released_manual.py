"""The last release's examples still run, after the changelog's upgrade steps."""

import re
from pathlib import Path

import pytest
from manual import BLOCK, PAGES, run_examples

UPGRADES = {'solution.method == "eigen"': 'solution.route == "eigen"'}
_, *PARTS = re.split(
    r"<!-- page: (\S+) -->", Path(__file__).with_name("0.2.0.md").read_text("utf-8")
)
RELEASED = dict(zip(PARTS[::2], PARTS[1::2], strict=True))
TODAY = {page.name: BLOCK.findall(page.read_text("utf-8")) for page in PAGES}


@pytest.mark.parametrize("name", RELEASED)
def test_released_examples_run(name, tmp_path, monkeypatch):
    text = RELEASED[name]
    for old, new in UPGRADES.items():
        text = text.replace(old, new)
    if all(block in TODAY.get(name, ()) for block in BLOCK.findall(text)):
        pytest.skip("Today's manual has the same examples, and its own test runs them.")
    run_examples(text, tmp_path, monkeypatch)
