import contextlib
import errno
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import zarr
from distributed import LocalCluster, SchedulerPlugin
from PIL import Image
from reference import blur, close, error, photograph

import jaxconv as jc
from jaxconv.cli import main

QUICK = "--psf gaussian:sigma=1 --method tikhonov --boundary reflexive --lam 0.01"
GAUSSIAN = np.asarray(jc.psf.gaussian(1.0), float)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder. Returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(line.split())
        return status, "".join(capsys.readouterr())

    return run


def quick(b, h=GAUSSIAN):
    return jc.deblur(b, h, method="tikhonov", boundary="reflexive", lam=0.01).image


def test_a_photograph_with_alpha_and_a_preview(command, rng):
    truth, b = photograph(GAUSSIAN, (48, 48), 0.005)
    alpha = rng.integers(0, 256, b.shape)
    Image.fromarray(np.stack([*[b * 200 + 20] * 3, alpha], -1).round().astype("B")).save("a.png")
    status, said = command("deblur a.png --psf gaussian:sigma=1 -o b.png --preview p.png")
    assert status == 0 and all(
        word in said for word in ("boundary unknown", "method", "λ", "time", "clipped")
    )
    out = Image.open("b.png")
    np.testing.assert_array_equal(np.asarray(out)[..., 3], alpha)
    assert error((np.asarray(out)[..., 1] - 20.0) / 200, truth) < 0.6 * error(b, truth)
    assert (
        json.loads(out.info["jaxconv"])["method"] == "tv-hessian"
        and Image.open("p.png").width > 500
    )


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float32", "float64"])
def test_the_identity_changes_nothing(command, dtype, rng):
    data = (rng.random((3, 5, 6)) * (6e4 if dtype == "uint16" else 2e9)).astype(dtype)
    tifffile.imwrite("a.tif", data, photometric="minisblack")
    np.save("one.npy", [[1]])
    assert command("deblur a.tif --psf one.npy --lam 0 -o b.tif")[0] == 0
    np.testing.assert_array_equal(tifffile.imread("b.tif"), data, strict=True)


def test_channels_never_mix_and_may_have_their_own_psfs(command, rng):
    data = np.zeros((5, 2, 16, 16), "f")
    data[:, 0] = rng.random((5, 16, 16))
    tifffile.imwrite("a.tif", data, imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite(
        "h.tif", jc.psf.gaussian(0.5, ndim=3).__array__(), resolution=(9, 9), resolutionunit=3
    )
    assert command("deblur a.tif --psf h.tif --method tikhonov -o b.tif")[0] == 0
    out = jc.files.read("b.tif")
    assert out.axes == "ZCYX" and not out.data[:, 1].any() and out.data[:, 0].std() > 0
    data[:, 1] = data[:, 0]
    tifffile.imwrite("c.tif", data, imagej=True, metadata={"axes": "ZCYX"})
    assert command(f"deblur c.tif {QUICK} --psf BOX -o d.tif")[0] == 0
    close(
        tifffile.imread("d.tif"), np.stack([quick(data[:, 0]), quick(data[:, 1], "BOX")], 1), 1e-5
    )


def test_linear_mask_and_pixel_size(command, rng):
    data = rng.integers(50, 200, (16, 16)).astype("B")
    tifffile.imwrite("a.tif", data, resolution=(1e4, 1e4), resolutionunit=3)
    tifffile.imwrite("h.tif", GAUSSIAN, resolution=(2e4, 2e4), resolutionunit=3)
    _, said = command(
        "deblur a.tif --psf h.tif --method tikhonov --boundary reflexive --lam 1 -o b.npy"
        " --tone srgb --center 4,4"
    )
    assert "pixel size along X is 0.5um, but the data's is 1um" in said
    light = jc.tikhonov(
        jc.Convolution(GAUSSIAN, (16, 16)), ((data / 255 + 0.055) / 1.055) ** 2.4, 1, "gradient"
    ).x
    close(np.load("b.npy"), 255 * (1.055 * light ** (1 / 2.4) - 0.055), 1e-4)
    np.save("hot.npy", np.where(np.eye(16), 1e6, 5).astype("f"))
    np.save("mask.npy", np.eye(16))
    command(f"deblur hot.npy {QUICK} --mask mask.npy -o c.npy")
    close(np.load("c.npy"), np.full((16, 16), 5.0), 1e-4)


def test_one_bad_file_does_not_stop_the_rest(command, tmp_path, rng):
    for name in "ac":
        np.save(name, rng.random((16, 16)).astype("f"))
    (tmp_path / "b.npy").write_text("no")
    status, said = command(f"deblur a.npy b.npy c.npy {QUICK} -o out")
    assert status == 1 and "Restored 2 of 3" in said
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.npy", "c.npy"]


@pytest.mark.parametrize(
    "line, message",
    [
        ("deblur gone.png --psf BOX -o b.png", "does not exist"),
        ("deblur a.npy --psf gone.txt -o b.png", "does not exist"),
        ("deblur a.npy --psf zero.npy -o b.png", "all zero"),
        ("deblur a.npy --psf gausian:sigma=1 -o b.png", "Did you mean"),
        ("deblur a.npy --psf gaussian:sigma=1x1x1 -o b.png", "3 axes"),
        ("deblur a.npy --psf BOX --center 3,3 -o b.png", "outside"),
        ("deblur a.npy --psf BOX --lam -1 -o b.png", "not negative"),
        ("deblur a.npy --psf BOX --boundary reflect -o b.png", "mirror"),
        ("deblur a.npy --psf BOX --device tpu -o b.png", "no tpu"),
        ("deblur a.npy --psf BOX -o b.gif", "extension"),
        ("deblur a.npy --psf BOX -o zero.npy", "--force"),
        ("deblur a.npy --psf BOX -o ./a.npy --force", "overwrite the input"),
        ("deblur a.npy --psf BOX -o b.png --preview b.png", "same name"),
        ("deblur a.npy --psf BOX -o no/b.png", "folder"),
        ("deblur a.npy -o b.png", "--psf"),
        ("solve a.npy --psf EDB -o b.npy", "singular"),
        ("solvable --psf BOX --shape 4by4", "480x640"),
        ("run gone.toml -o out", "Cannot read"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, tmp_path, line, message):
    np.save("a.npy", np.eye(8))
    np.save("zero.npy", np.zeros((3, 3)))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, said = command(line)
    assert status != 0 and message in said and said.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "failure, message",
    [
        (OSError(errno.ENOSPC, "No space left on device"), "No space"),
        (KeyboardInterrupt(), "Interrupted"),
    ],
)
def test_a_failed_write_leaves_the_old_file(command, tmp_path, monkeypatch, failure, message):
    def half_write(path, *_, **__):
        path.write_text("half")
        raise failure

    np.save("a.npy", np.eye(16, dtype="f"))
    (tmp_path / "b.tif").write_text("old")
    monkeypatch.setattr(tifffile, "imwrite", half_write)
    status, said = command(f"deblur a.npy {QUICK} -o b.tif --force")
    assert status != 0 and message in said and (tmp_path / "b.tif").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    "source, target", [("a.tif", "b.zarr"), ("packed.tif", "b.npy"), ("a.zarr", "b.ome.tif")]
)
def test_tiles_on_disk_equal_the_whole(command, source, target):
    b = np.stack([photograph(GAUSSIAN, (200, 230), 0.01, seed)[1] for seed in (0, 1)]).astype("f")
    tifffile.imwrite("a.tif", b, byteorder=">", metadata={"axes": "TYX"})
    tifffile.imwrite("packed.tif", b, compression="zlib", tile=(64, 64))
    zarr.create_array("a.zarr", data=b, chunks=(1, 70, 70))
    status, said = command(f"deblur {source} {QUICK} --memory 3MB -o {target}")
    assert status == 0 and "tiles" in said
    assert error(jc.files.read(target).data, quick(b)) < 1e-3


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_damage_that_shows_while_tiling_leaves_no_output(command, tmp_path, compression, rng):
    tifffile.imwrite("a.tif", rng.random((200, 230), "f"), compression=compression)
    os.truncate("a.tif", os.path.getsize("a.tif") * 3 // 4)
    status, said = command(f"deblur a.tif {QUICK} --memory 3MB -o b.zarr")
    assert status == 1 and "truncated" in said and len(list(tmp_path.iterdir())) == 1


def test_a_cluster_survives_the_loss_of_a_worker(command):
    class Killer(SchedulerPlugin):
        lost = None

        def transition(self, key, start, finish, *_, worker=None, **__):
            if finish == "memory" and self.lost is None:
                self.lost = next(w for w in cluster.workers.values() if w.worker_address == worker)
                os.kill(self.lost.pid, signal.SIGKILL)

    b = photograph(GAUSSIAN, (200, 230), 0.01)[1].astype("f")
    np.save("a.npy", b)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options, silence_logs=50) as cluster:
        cluster.scheduler.add_plugin(killer := Killer())
        line = (
            f"deblur a.npy {QUICK} --memory 2MB --scheduler {cluster.scheduler_address} -o b.zarr"
        )
        assert command(line)[0] == 0 and killer.lost
    assert error(jc.files.read("b.zarr").data, quick(b)) < 1e-3


def test_no_two_tasks_of_a_cluster_write_one_chunk(command, monkeypatch):
    cores = []

    def in_turn(job, writer, client, progress):
        cores.extend(tile.core for tile in job.tiles)
        return job.run(writer, progress)

    monkeypatch.setattr("jaxconv.cli.deblur._connect", contextlib.nullcontext)
    monkeypatch.setattr("jaxconv.restore.datasets.into_file._on_dask", in_turn)
    np.save("a.npy", b := photograph(GAUSSIAN, (200, 230), 0.01)[1].astype("f"))
    assert command(f"deblur a.npy {QUICK} --memory 2MB --scheduler none -o b.zarr")[0] == 0
    starts = np.array([[side.start for side in core] for core in cores])
    assert len(cores) >= 9 and not (starts % zarr.open("b.zarr").chunks).any()
    assert error(jc.files.read("b.zarr").data, quick(b)) < 1e-3


def test_blur_then_solve_returns_the_picture(command, rng):
    data = rng.integers(0, 256, (12, 9, 3)).astype("B")
    Image.fromarray(data).save("a.png")
    assert command("blur a.png --psf EMB --boundary antireflective -o b.tif")[0] == 0
    emboss = np.array([[-2, -1, 0], [-1, 1, 1], [0, 1, 2.0]])
    close(tifffile.imread("b.tif")[..., 1], blur(data[..., 1] * 1.0, emboss, "antireflective"))
    assert command("solve b.tif --psf EMB --boundary antireflective -o c.npy")[0] == 0
    close(np.load("c.npy"), data, 1e-10)
    assert "not consistent" in command("solve a.png --psf EDB --least-squares -o d.npy")[1]


def test_solvable(command):
    _, said = command("solvable --psf BOX --shape 5x6 --boundary zero --null-image null.npy")
    assert "singular (exact)" in said and "dimension 6" in said and "4x6, 6x6" in said
    close(blur(np.load("null.npy"), np.ones((3, 3)), "zero"), np.zeros((5, 6)))
    rows = [" ".join(line.split()) for line in command("solvable --table")[1].splitlines()]
    assert rows[1] == "BOX m, n ≠ 2 mod 3 m, n ≠ 0 mod 3 m, n ≠ 0 mod 3 m, n ≠ 1 mod 3"
    assert rows[3] == "EDA m, n ≠ 1 mod 2 never never never"


def test_imports_stay_light():
    script = """
import sys
from jaxconv.cli import main
assert main(["deblur", "--help"]) == 0 and "jax" not in sys.modules
import jax, jaxconv
before = dict(jax.config.values)
jaxconv.deblur, jaxconv.solve, jaxconv.tikhonov, jaxconv.files, jaxconv.run
assert dict(jax.config.values) == before
assert not {"matplotlib", "PIL", "tifffile", "astropy", "h5py", "zarr", "dask"} & set(sys.modules)
assert not {"scipy.signal", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_a_missing_extra_names_its_install_command(command, monkeypatch):
    np.save("a.npy", np.eye(16, dtype="f"))
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    assert 'pip install ".[fits]"' in command(f"deblur a.npy {QUICK} -o b.fits")[1]
