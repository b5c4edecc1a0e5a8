"""The manual's examples run, and it describes every public name."""

import inspect
import re

import pytest
from manual import PAGES, ROOT, run_examples

import jaxconv as jc


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    run_examples(text, tmp_path, monkeypatch)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def public_names(module):
    for name in module.__all__:
        thing = getattr(module, name)
        yield from public_names(thing) if inspect.ismodule(thing) else [thing]


def arguments(thing):
    if thing is jc.InputError:  # A built-in class, with no signature.
        return []
    return [name for name in inspect.signature(thing).parameters if not name.startswith("_")]


@pytest.mark.parametrize("thing", list(public_names(jc)), ids=lambda thing: thing.__name__)
def test_every_public_name_has_its_arguments_and_an_example(thing):
    text = inspect.cleandoc(thing.__doc__)
    described = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*, ]+):", text, re.M)))
    assert ">>>" in text
    assert not [name for name in arguments(thing) if name not in described]


def test_the_manual_lists_every_page():
    listed = re.findall(r"[\w-]+\.md$", (ROOT / "mkdocs.yml").read_text(), re.M)
    assert sorted(listed) == [page.name for page in PAGES[1:]]
