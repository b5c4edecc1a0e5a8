"""Compile for an H100 with no GPU, and print memory, launches, and waits for the host.

unshare -n python -m experiments.gpu [cases] [gradients] [sweep] [--size N] [--only TEXT] [--kinds]

It needs `jax[cuda13]`, in an environment of its own. `unshare -n` takes the network away, which
nothing here needs. "30/0 (12/1)" is a program of 30 launches and no wait, with a loop that takes 12
launches and one wait in each pass. In "(2/1 (18/0))" the inner loop is a block of four steps with
no test between them (`jaxconv.core.waits`).
"""

from experiments import compiling  # isort: skip

import os
import sys
from pathlib import Path

import jax
from jax.experimental import topologies
from jax.stages import Compiled

from experiments.common import header
from experiments.launches import cost_of

# What XLA's compiler asks of a card, as a GpuTargetConfigProto.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 8 }
runtime_version { major: 13 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 85000000000
  memory_bandwidth: 3350000000000
  l2_cache_size: 52428800
  shared_memory_per_core: 233472
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""
# Launches and memory are settled before a kernel's machine code is tuned, which takes long.
UNTUNED = "--xla_gpu_disable_gpuasm_optimizations=true --xla_backend_optimization_level=1"
PARTS = ("cases", "gradients", "sweep")


def main() -> int:
    parser = compiling.parser(__doc__, PARTS, size=1024)
    parser.add_argument("--kinds", action="store_true", help="list each loop's launches by kind")
    parser.add_argument("--hlo", type=Path, help="write the last compiled program here")
    given = parser.parse_args()
    os.environ.setdefault("XLA_FLAGS", UNTUNED)
    jax.devices()  # It loads the plugin.
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    compiling.choose_routes_for(card := topology.devices[0])

    def cells(program: Compiled) -> tuple[str]:
        cost = cost_of(text := program.as_text() or "")
        if given.hlo:
            given.hlo.write_text(text, "utf-8")
        return ("\n".join(["", *cost.outline()]) if given.kinds else str(cost),)

    print(f"{card.device_kind}; JAX {jax.__version__}")
    failures = 0
    for part in given.parts or PARTS:
        header(f"{part}, {given.size}²", "MB", "launches/waits (and in a pass of each loop)")
        if part == "sweep":
            programs = compiling.sweep_programs([card], given.size)
        else:
            programs = compiling.case_programs(card, given.size, given.only, part == "gradients")
        failures += compiling.print_rows(programs, cells)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
