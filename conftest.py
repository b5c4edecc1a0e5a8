"""Settings that the tests and the docstring examples share."""

import gc
import itertools
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxconv
from jaxconv.cli.options import compile_sooner

os.environ["JAXCONV_CACHE"] = "off"
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests spend their time compiling, so they turn XLA's optimisations off. CI runs the numerical
# ones again with JAXCONV_TEST_OPTIMISED=1, as users run them.
if not os.environ.get("JAXCONV_TEST_OPTIMISED"):
    jax.config.update("jax_disable_most_optimizations", True)
    compile_sooner()


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace, request):
    if request.node.name.startswith("jaxconv.operators.pytorch."):
        pytest.importorskip("torch")
    doctest_namespace.update(jc=jaxconv, np=np, jax=jax)


_TESTS_RUN = itertools.count()


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Each compiled program holds memory maps. At Linux's limit of 65,530, XLA crashes."""
    yield
    maps, is_due = Path("/proc/self/maps"), next(_TESTS_RUN) % 5 == 0
    if is_due and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
