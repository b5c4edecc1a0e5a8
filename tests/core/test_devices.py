"""Whose memory is budgeted, and where a task runs."""

import math
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
import scipy.fft

import jaxconv as jc
from jaxconv.core import devices
from jaxconv.kernels import application
from jaxconv.kernels.native import library
from jaxconv.transforms import trigonometric

V1, V2 = "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
UNLIMITED = 9223372036854771712
LAYOUTS = {
    "no control groups": (None, {}, math.inf),
    "no limit": ("0::/user", {V2 + "user/memory.max": "max"}, math.inf),
    "a container": ("0::/", {V2 + "memory.max": 500}, 500),
    "a step of a batch job": (
        "0::/job/step",
        {V2 + "job/memory.max": 700, V2 + "job/step/memory.max": "max", V2 + "other/memory.max": 1},
        700,
    ),
    "version 1": (
        "5:cpu,cpuacct:/small\n4:memory:/job:1\n0::/",
        {
            V1 + "memory.limit_in_bytes": UNLIMITED,
            V1 + "job:1/memory.limit_in_bytes": 900,
            V1 + "small/memory.limit_in_bytes": 1,
        },
        900,
    ),
    "version 1 in a container": ("4:memory:/docker/a1", {V1 + "memory.limit_in_bytes": 300}, 300),
}


@pytest.mark.parametrize(("groups", "files", "limit"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_limit_of_a_control_group(groups, files, limit, tmp_path):
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert devices.cgroup_limit(tmp_path) == limit


def test_an_accelerator_has_its_own_memory(monkeypatch):
    monkeypatch.setattr(devices, "cgroup_limit", lambda _: 1e6)
    gpu = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 6e10, "bytes_in_use": 5})
    assert devices.memory_limit(gpu) == 6e10
    assert devices.memory_limit(jax.devices("cpu")[0]) == 1e6


def test_deblur_refuses_what_its_control_group_cannot_hold(monkeypatch, rng):
    monkeypatch.setattr(devices, "cgroup_limit", lambda _: 1e3)
    with pytest.raises(jc.InputError, match="Work in tiles"):
        jc.deblur(rng.random(300), [1, 2, 1], method="tikhonov", lam=0.1, boundary="reflexive")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("device", "chosen"), [("auto", "auto"), ("cpu", "cpu:0")])
def test_a_dask_task_runs_on_the_device_that_was_asked_for(device, chosen, rng):
    data, seen = pytest.importorskip("dask.array").from_array(rng.random(300)), []

    def spy(A, b, lam):
        seen.append(devices.chosen_device())
        return b

    with devices.computing("float32", device, wide=False):
        found = jc.deblur(data, [1, 2, 1], method=spy, lam=0.1, boundary="reflexive")
    seen.clear()
    found.image.compute(scheduler="threads")
    assert set(seen) == {chosen} and np.shape(found.image) == (300,)


def test_a_task_keeps_the_second_of_two_devices():
    script = """if True:
        import dask.array, jax, numpy as np, jaxconv as jc
        from jaxconv.core.devices import current_device, on_device

        jax.config.update("jax_num_cpu_devices", 2)
        data, seen = dask.array.from_array(np.random.default_rng(0).random(300)), []

        def spy(A, b, lam):
            seen.append(current_device().id)
            return b

        with jax.default_device(jax.devices("cpu")[1]):
            found = jc.deblur(data, [1, 2, 1], method=spy, lam=0.1, boundary="reflexive")
        seen.clear()
        found.image.compute(scheduler="threads")
        with on_device("cpu:2"):
            print(set(seen), current_device().id)
    """
    pytest.importorskip("dask")
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "{1} 0\n", run.stderr


@pytest.mark.skipif(not library.status().build, reason="the kernel is not in use")
def test_the_cpu_of_a_gpu_host_takes_the_native_kernel(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    settings = application.Pass(("zero",) * 2, ((4, 4),) * 2, by_fft=True, transposed=False)
    with devices.computing("float32", "cpu", wide=False):
        blur = application.prepare_kernel(jax.numpy.ones((9, 9)), (40, 40), settings)
        text = jax.jit(lambda blur, x: blur(x)).lower(blur, np.ones((40, 40), "f")).as_text()
    assert library.status().target in text and "stablehlo.fft" not in text


@pytest.mark.parametrize(("shape", "by_fft"), [((256, 256), False), ((1, 1024), True)])
def test_a_tpu_takes_a_cosine_transform_by_matrices(shape, by_fft, monkeypatch, rng):
    def transform(x):
        return trigonometric.transform("dct2", x, [0, 1])

    x = np.float32(rng.normal(size=shape))
    assert "fft" in str(jax.make_jaxpr(lambda x: transform(x))(x))
    tpu = types.SimpleNamespace(platform="tpu")
    monkeypatch.setattr(trigonometric, "current_device", lambda: tpu)
    assert ("fft" in str(jax.make_jaxpr(transform)(x))) == by_fft
    np.testing.assert_allclose(jax.jit(transform)(x), scipy.fft.dctn(x, norm="ortho"), atol=1e-4)
