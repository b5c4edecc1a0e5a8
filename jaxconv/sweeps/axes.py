"""An axis of a sweep: one declaration, from which its key, its column and its words all follow.

Axes come in three families, each declared beside the code that acts on it: the noise levels in
`draws.py`, the ways of recording in `imaging.py`, and the choices that methods share here. The
schema, the record, the CSV files and the report go through those tables, and name no axis.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Annotated, Any

from pydantic import AfterValidator

from jaxconv.core.errors import check_name
from jaxconv.operators.solves.strategies import PENALTIES, STRATEGIES

Value = bool | int | float | str
AUTO = "auto"
GAUSSIAN = "gaussian"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Axis:
    key: str
    type: object  # Of one value in a config, for pydantic.
    default: Value  # An axis that stays at this needs no column, and no word in a name.
    title: str = ""  # What a caption or a plot calls the axis, if not by its key.
    name: Callable[[Any], str] = str  # What a table calls a value.
    note: Callable[[Any], str] = lambda value: ""  # What a caption says of it.


def by_key(*axes: Axis) -> dict[str, Axis]:
    return {axis.key: axis for axis in axes}


def one_of(what: str, names: Collection[str]) -> AfterValidator:
    return AfterValidator(lambda name: check_name(what, name, names))


def _among(key: str, default: str, names: Collection[str]) -> Axis:
    return Axis(key=key, type=Annotated[str, one_of(key, names)], default=default)


# Options that `[sweep]` sets for every method that has them.
SHARED_OPTIONS = by_key(
    _among("strategy", AUTO, (AUTO, *STRATEGIES, "plain")),
    _among("penalty", "identity", PENALTIES),
    _among("basis", AUTO, (AUTO, "eigen", "svd")),
)
LIKELIHOOD = "likelihood"  # Not a method's option, but what it is told of the noise.
CHOICES = SHARED_OPTIONS | by_key(Axis(key=LIKELIHOOD, type=str, default=GAUSSIAN))
