"""Several processes. They split the draws and meet in the run folder, so no array is sent."""

import contextlib
import ipaddress
import itertools
import os
import signal
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxconv.core.errors import InputError

_POLL = 0.1  # Seconds between two looks at what the other processes have said.
_PATIENCE = 300  # Seconds to wait for a launcher to name the coordinator, as JAX does.
_INTERRUPTED = "interrupted"
_runs = itertools.count()  # All processes call `run` alike, so this numbers their runs alike.


def _reachable_address(host: str) -> str | None:
    """An address of this machine that the name stands for, and that is not a loopback."""
    with contextlib.suppress(OSError):
        for family, kind, _, _, address in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM):
            if not ipaddress.ip_address(address[0]).is_loopback:
                with contextlib.suppress(OSError), socket.socket(family, kind) as probe:
                    probe.bind(address)
                    return f"[{address[0]}]" if family == socket.AF_INET6 else str(address[0])
    return None


def bind_address(coordinator: str) -> str:
    """Where process 0 listens: on no more interfaces than the others need to reach it."""
    host, _, port = coordinator.rpartition(":")
    with contextlib.suppress(ValueError):
        ipaddress.ip_address("::1" if host == "localhost" else host.strip("[]"))
        return coordinator
    if address := _reachable_address(host):
        return f"{address}:{port}"
    # Debian's /etc/hosts, for one, gives a machine's own name the address 127.0.1.1.
    warnings.warn(
        f"Here {host} names no address that other hosts can reach, so only this host can join. For "
        "others, give an IP address in --coordinator or in JAX_COORDINATOR_ADDRESS.",
        stacklevel=2,
    )
    return coordinator


def _from_the_launcher() -> tuple[str | None, int | None, int | None]:
    """The coordinator, the count of processes and this one's number, as JAX would find them."""
    from jax._src.clusters import ClusterEnv  # JAX has no public way to ask before it listens.

    given = os.environ.get("JAX_COORDINATOR_ADDRESS")
    return ClusterEnv.auto_detect_unset_distributed_params(
        given, None, None, None, None, _PATIENCE
    )[:3]


@contextlib.contextmanager
def _killable() -> Iterator[None]:
    """Python's handlers cannot run while JAX waits for the others, so let signals end us."""
    main = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGTERM, signal.SIGINT) if main else ()
    before = [signal.signal(number, signal.SIG_DFL) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`. With no arguments it reads SLURM's or Open MPI's environment."""
    if (coordinator, processes, process_id) != (None, None, None):
        host, _, port = (coordinator or "").rpartition(":")
        if not (host and port.isdecimal() and process_id in range(processes or 0)):
            raise InputError(
                "Give --coordinator HOST:PORT, --processes N and --process-id 0..N-1 together."
            )
    if "JAX_CPU_COLLECTIVES_IMPLEMENTATION" not in os.environ:
        jax.config.update("jax_cpu_collectives_implementation", None)  # They would open a port.
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    try:
        with _killable():
            if coordinator is None:
                coordinator, processes, process_id = _from_the_launcher()
            listen = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
            if coordinator and process_id == 0:  # Or JAX would listen on every interface.
                listen = listen or bind_address(coordinator)
            jax.distributed.initialize(
                coordinator, processes, process_id, coordinator_bind_address=listen
            )
            jax.local_devices()  # This too waits for all the others.
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes: {error} Start with srun, or give --coordinator."
        ) from error


def is_leader() -> bool:
    return jax.process_index() == 0


class Team:
    """The processes of one run. They start and end together, and if one stops, all do.

    JAX aborts all processes if one reaches its exit 300 s before another. So none may leave while
    the first still writes the report.
    """

    def __init__(self, alone: bool) -> None:
        self._rank, self._size = jax.process_index(), jax.process_count()
        self._prefix, self._looked = "", 0.0
        self._store: Any = None
        if self._size > 1 and not alone:
            from jax._src.distributed import global_state  # Its key-value store has no public name.

            self._store, self._prefix = global_state.client, f"jaxconv/{next(_runs)}/"

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        if error is not None:
            reason = _INTERRUPTED if isinstance(error, KeyboardInterrupt) else str(error)
            with contextlib.suppress(RuntimeError):  # The coordinator may be gone already.
                self.announce(f"stopped/{self._rank}", reason)

    def owns(self, number: int) -> bool:
        return number % self._size == self._rank

    def announce(self, event: str, text: str = "") -> None:
        if self._store:
            self._store.key_value_set(self._prefix + event, text or "yes")

    def _events(self) -> set[str]:
        """What has been announced. It raises if another process has stopped."""
        found = self._store.key_value_dir_get(self._prefix) if self._store else []
        events = {key.removeprefix(self._prefix): text for key, text in found}
        stops = {key: text for key, text in events.items() if key.startswith("stopped/")}
        if _INTERRUPTED in stops.values():
            raise KeyboardInterrupt
        if stops:
            key, reason = min(stops.items(), key=lambda stop: len(stop[1]))  # Not an echo.
            raise InputError(f"Process {key.removeprefix('stopped/')} stopped: {reason}")
        return set(events)

    def check(self) -> None:
        """Raise if another process has stopped. It is cheap enough to call for every point."""
        if time.monotonic() > self._looked + _POLL:
            self._looked = time.monotonic()
            self._events()

    def wait_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self.check()
            time.sleep(_POLL)

    def wait_for(self, event: str) -> None:
        self.wait_until(lambda: event in self._events())
