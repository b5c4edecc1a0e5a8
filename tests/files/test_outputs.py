import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import jaxconv as jc
from jaxconv.cli import main
from jaxconv.files import Dataset, raw, read
from jaxconv.files.atomic import Inputs, check_target, output_folder
from jaxconv.files.output import check_output, open_output

SINGLE = np.dtype("f4")


@pytest.mark.parametrize(
    "name, shape, axes, wanted, message",
    [
        ("a.png", (9, 60, 70), "ZYX", None, r"PNG cannot hold axes ZYX of shape \(9, 60, 70\)"),
        ("a.jpg", (2, 70000), "YX", None, "as large as"),
        ("a.png", (6, 7), "YX", "float32", "Unknown PNG dtype"),
        ("a.tif", (9,), "X", None, "1-D signal"),
        ("a.csv", (5, 6, 7), "ZYX", None, "Text cannot hold"),
        ("a.ome.zarr", (2, 2, 6, 7), "CEYX", None, "OME-Zarr cannot hold"),
        ("a.npy", (10**7, 10**7), "YX", None, "disk has"),
    ],
)
def test_what_cannot_be_written_is_found_out_early(name, shape, axes, wanted, message, tmp_path):
    source = Dataset(np.broadcast_to(np.uint8(1), shape), axes)
    with pytest.raises(jc.InputError, match=message):
        check_output(tmp_path / name, source, SINGLE, wanted)
    assert not list(tmp_path.iterdir())


def test_no_data_comes_back_and_measurements_never_become_it(tmp_path):
    source = Dataset(np.array([[0, 5, 9]], "B"), no_data=0)
    with open_output(tmp_path / "a.tif", source, SINGLE, None, "", False) as sink:
        assert sink((...,), np.array([[300, 0.2, 8.6]])) == 0
    again = read(tmp_path / "a.tif")
    assert (again.data.tolist(), again.no_data) == ([[0, 1, 9]], 0)


@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
def test_only_its_maker_opens_an_output_file(name, tmp_path, monkeypatch, rng):
    source = Dataset(rng.random((6, 8), "f"))
    with open_output(tmp_path / name, source, SINGLE, None, "", False, (6, 4)) as sink:
        (scratch,) = tmp_path.glob(f".jaxconv-*/{name}")
        before, remote = scratch.read_bytes(), pickle.loads(pickle.dumps(sink))
        with monkeypatch.context() as elsewhere:
            elsewhere.setattr(raw, "_INTERPRETER", "another host")
            for columns in slice(4), slice(4, 8), slice(4):  # A task may be run again.
                remote((slice(6), columns), source.data[:, columns])
        assert scratch.read_bytes() == before
    np.testing.assert_array_equal(read(tmp_path / name).data, source.data)
    assert os.listdir(tmp_path) == [name]


def test_paths_that_cannot_exist_are_named(tmp_path):
    (tmp_path / "loop.npy").symlink_to("loop.npy")
    (tmp_path / "file").touch()
    cases = {
        "loop.npy": "back to itself",
        "a" * 300 + ".npy": "too long",
        "file/a.npy": "is a file",
    }
    for name, message in cases.items():
        with pytest.raises(jc.InputError, match=message):
            read(tmp_path / name)
        with pytest.raises(jc.InputError, match=message):
            check_target(tmp_path / name, True)
        check_target(tmp_path / "fine.npy", False, [tmp_path / name])
    for name, message in ("file", "is a file"), ("no/such", "Cannot make the folder"):
        with pytest.raises(jc.InputError, match=message), output_folder(tmp_path / name):
            pass
    for _ in range(2):
        jc.files.write(tmp_path / ("a" * 250 + ".zarr"), np.ones(3), force=True)


def test_inputs_are_protected_by_any_name(tmp_path):
    (tmp_path / "a.zarr" / "0").mkdir(parents=True)
    (tmp_path / "a.npy").touch()
    (tmp_path / "soft.npy").symlink_to("a.npy")
    (tmp_path / "hard.npy").hardlink_to(tmp_path / "a.npy")
    inputs = Inputs([tmp_path / "a.npy", tmp_path / "a.zarr" / "0"])
    for name in "soft.npy", "hard.npy", "a.zarr", "a.zarr/0/b.npy":
        with pytest.raises(jc.InputError, match="would overwrite the input"):
            check_target(tmp_path / name, True, inputs)


def test_each_channel_gets_noise_of_its_own(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.ones((2, 8, 9)))
    words = ["blur", str(tmp_path / "a.npy"), "--axes", "CYX", "--psf", "BOX", "--noise", "0.1"]
    assert main([*words, "-o", str(tmp_path / "b.npy")]) == 0
    assert abs(np.corrcoef(np.load(tmp_path / "b.npy").reshape(2, -1))[0, 1]) < 0.5
    assert main([*words, "--seed=-1", "-o", str(tmp_path / "c.npy")]) == 1
    assert "--seed must be 0 or more" in capsys.readouterr().err


def test_a_damaged_compilation_cache_heals(tmp_path):
    program = """
import pathlib, sys, jax
from jaxconv.cli.options import use_compilation_cache
use_compilation_cache()
jax.jit(jax.lax.sin)(1.0)
(entry,) = pathlib.Path(sys.argv[1]).glob("compiled/*-cache")
entry.write_bytes(b"damaged")
jax.clear_caches()
jax.jit(jax.lax.sin)(1.0)
assert len(entry.read_bytes()) > 100
"""
    settings = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path],
        env=settings | {"JAXCONV_CACHE": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "cache" not in done.stderr, done.stderr
