"""What a call of a PyTorch function changes: random generators, and modules' buffers."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

Slot = tuple[Any, str]  # A module, and the name of one of its buffers.


def as_bytes(tensor: Any) -> Any:
    """A copy on the CPU, as one row of bytes."""
    import torch

    plain = tensor.detach().resolve_conj().resolve_neg().cpu().reshape(-1)
    return torch.empty(plain.shape, dtype=plain.dtype).copy_(plain).view(torch.uint8)


def from_bytes(raw: Any, dtype: Any, shape: Sequence[int]) -> Any:
    import torch

    return torch.as_tensor(raw).clone().view(dtype).reshape(tuple(shape))


def _generators() -> list[Any]:
    import torch

    return [torch.default_generator, *torch.cuda.default_generators]


@contextlib.contextmanager
def _swapped(slots: Sequence[Slot], tensors: Sequence[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for slot, tensor in zip(slots, tensors, strict=True):
            undo.callback(setattr, *slot, getattr(*slot))
            setattr(*slot, tensor)
        yield


@contextlib.contextmanager
def _draws_undone(generators: Sequence[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        for generator in generators:
            undo.callback(generator.set_state, generator.get_state())
        yield


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    generators: Sequence[Any]
    slots: Sequence[Slot]

    def _tensors(self) -> list[Any]:
        draws = [generator.get_state() for generator in self.generators]
        return draws + [getattr(*slot) for slot in self.slots]

    def read(self) -> Any:
        """All of it, as bytes."""
        import torch

        return torch.cat([as_bytes(tensor) for tensor in self._tensors()])

    @contextlib.contextmanager
    def replayed(self, saved: Any) -> Iterator[None]:
        """Go back to what `read` gave, and afterwards return to the present."""
        present, count = self._tensors(), len(self.generators)
        pieces = zip(saved.split([tensor.nbytes for tensor in present]), present, strict=True)
        past = [from_bytes(raw, like.dtype, like.shape).to(like.device) for raw, like in pieces]
        with _draws_undone(self.generators), _swapped(self.slots, past[count:]):
            for generator, draws in zip(self.generators, past, strict=False):
                generator.set_state(draws)
            yield


def rehearse(f: Any, call: Callable[[], Any]) -> tuple[Any, State]:
    """The result of a call of f that leaves no trace, and the state that such a call may change.

    PyTorch's hooks show each module that is called, however f reaches it.
    """
    import torch

    slots: dict[Slot, None] = {}
    thread, open_calls = threading.get_ident(), []

    def enter(module: Any, _: Any = None) -> None:
        if threading.get_ident() != thread:
            return
        found = [
            (part, name)
            for part in (module.modules() if isinstance(module, torch.nn.Module) else ())
            for name, buffer in part.named_buffers(recurse=False)
            if not torch.nn.parameter.is_lazy(buffer)
        ]
        open_calls.append(undo := contextlib.ExitStack())
        undo.enter_context(_swapped(found, [getattr(*slot).clone() for slot in found]))
        slots.update(dict.fromkeys(found))

    def leave(*_: Any) -> None:
        if threading.get_ident() == thread:
            open_calls.pop().close()

    hooks, generators = torch.nn.modules.module, _generators()
    with (
        _draws_undone(generators),
        hooks.register_module_forward_pre_hook(enter),
        hooks.register_module_forward_hook(leave, always_call=True),
    ):
        enter(getattr(getattr(f, "__wrapped__", f), "__self__", None))  # `forward` has no hooks.
        try:
            return call(), State(generators, list(slots))
        finally:
            leave()
