"""Several processes. They split the draws and meet in the run folder, so no array is sent."""

import os

import jax

from jaxconv.core.errors import InputError


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`. With no arguments it reads SLURM's or Open MPI's environment."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not (all(given) and 0 <= process_id < processes):  # type: ignore[operator]
        raise InputError(
            "Give --coordinator HOST:PORT, --processes N and --process-id 0..N-1 together."
        )
    if "JAX_CPU_COLLECTIVES_IMPLEMENTATION" not in os.environ:
        jax.config.update("jax_cpu_collectives_implementation", None)  # They would open a port.
    try:
        # Without a bind address, the coordinator listens on every interface.
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes: {error} Start with srun, or give --coordinator."
        ) from error


def is_leader() -> bool:
    return jax.process_index() == 0


def is_mine(group: int, draw: int) -> bool:
    return (group + draw) % jax.process_count() == jax.process_index()
