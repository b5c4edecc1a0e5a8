"""Settings that the tests and the docstring examples share."""

import os

import jax
import numpy as np
import pytest

import jaxconv

os.environ["JAXCONV_CACHE"] = "off"
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_disable_most_optimizations", True)  # The tests spend their time compiling.


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(jc=jaxconv, np=np, jax=jax)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
