"""Choosing a build, and falling back on pure JAX."""

import functools
import shutil

import jax
import numpy as np
import pytest

import jaxconv as jc
from jaxconv.kernels.native import builds, library

BUILT = list(builds.FOLDER.glob(f"*_{builds.digest()}*.so"))


@pytest.fixture
def folder(monkeypatch, tmp_path):
    """An empty installation, which has not been loaded from yet."""
    monkeypatch.setattr(library, "FOLDER", tmp_path)
    monkeypatch.setattr(library, "_load", functools.cache(library._load.__wrapped__))
    monkeypatch.delenv("JAXCONV_NATIVE", raising=False)
    return tmp_path


@pytest.mark.filterwarnings("error")
def test_no_library_is_no_cause_for_a_warning(folder):
    assert library.describe() == "pure JAX: installed without the native kernel"


def test_it_can_be_turned_off_but_not_misspelt(folder, monkeypatch):
    monkeypatch.setenv("JAXCONV_NATIVE", "of")
    with pytest.raises(jc.InputError, match="JAXCONV_NATIVE"):
        library.describe()
    monkeypatch.setenv("JAXCONV_NATIVE", "off")
    assert library.describe() == "pure JAX: JAXCONV_NATIVE=off"


@pytest.mark.parametrize("is_stale", [True, False])
def test_a_bad_library_is_refused_with_one_warning(folder, is_stale):
    digest = "0123456789ab" if is_stale else builds.digest()
    (folder / f"baseline_{digest}.so").write_bytes(b"not a library")
    with pytest.warns(RuntimeWarning, match="Using pure JAX") as caught:
        for n in (13, 17):  # Shapes that no other test has compiled for.
            blurred = jc.convolve(np.ones((1, 1, 1, n + is_stale)), [1, 2, 1])
            np.testing.assert_array_equal(blurred, 4)
    assert len(caught) == 1 and "did not load" in library.describe()


@pytest.mark.skipif(not BUILT, reason="the kernel is not built")
def test_a_jaxlib_that_refuses_the_handler(folder, monkeypatch):
    def refuse(*_, **__):
        raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: unsupported API version")

    for path in BUILT:
        shutil.copy(path, folder)
    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    with pytest.warns(RuntimeWarning, match="unsupported API version"):
        assert library.status().build is None
