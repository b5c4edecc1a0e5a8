"""Count the launches and the waits for the host in a GPU program, from its compiled HLO text.

A launch is a fused kernel, a copy, or a call of cuFFT, cuBLAS or cuSOLVER, although such a call may
start several kernels. The host waits for the GPU at each branch, and at each test of a loop whose
length is not known beforehand.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterator

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?: .*\n)*)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%(\S+) = .*?[)}\]] ([a-z-]+)\((.*)", re.MULTILINE)
_CALLED = re.compile(r"(?:body|condition|to_apply|_computations?)=(\{[^}]*\}|\S+)")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}


@dataclasses.dataclass
class Cost:
    """Of a program outside its loops, or of one step of a loop outside its inner loops."""

    launches: Counter[str] = dataclasses.field(default_factory=Counter)  # By kind.
    waits: int = 0
    loops: list["Cost"] = dataclasses.field(default_factory=list)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.launches + other.launches, self.waits + other.waits, self.loops + other.loops
        )

    def __str__(self) -> str:
        """launches/waits, and then the same of each inner loop in brackets."""
        return f"{self.launches.total()}/{self.waits}" + "".join(f" ({c})" for c in self.loops)

    def outline(self, depth: int = 0) -> Iterator[str]:
        kinds = ", ".join(f"{count} {kind}" for kind, count in self.launches.most_common())
        yield f"{'    ' * depth}{self.launches.total()} launches, {self.waits} waits: {kinds}"
        for loop in self.loops:
            yield from loop.outline(depth + 1)


def cost_of(text: str) -> Cost:
    """A branch counts as its longest arm, and the loops of all its arms are listed."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def of_computation(name: str) -> Cost:
        return sum((of_instruction(*each) for each in _INSTRUCTION.findall(bodies[name])), Cost())

    def of_instruction(name: str, operation: str, rest: str) -> Cost:
        if operation in _FREE or operation.endswith("-done"):
            return Cost()
        if operation not in ("while", "conditional", "call"):
            return Cost(Counter([re.sub(r"[._]?\d*(\.\d+)*$", "", name)]))
        names = re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(rest)))
        parts = [of_computation(called) for called in names]
        if operation == "call":
            return parts[0]
        if operation == "while":
            condition, body = parts
            step = body if "known_trip_count" in rest else body + condition + Cost(waits=1)
            return Cost(loops=[step])
        longest = max(parts, key=lambda arm: arm.launches.total())
        waits = 1 + max(arm.waits for arm in parts)
        return Cost(longest.launches, waits, [loop for arm in parts for loop in arm.loops])

    return of_computation(next(name for is_entry, name, _ in found if is_entry))
