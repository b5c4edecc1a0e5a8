"""`--extend`: a folder's config, with the values that a new config names added on each axis."""

from typing import Any

from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.schema import DEFAULT, PARAMETERS, AnyTable, Config, Sweep, Table
from jaxconv.sweeps.solvers import find_solver


def _same(old: Table, new: Table) -> bool:
    """Whether one source or pair stands for the other: only its paths differ, or its labels."""
    labels = {"label", "psf_label"}
    same_label = old.model_dump(include=labels) == new.model_dump(include=labels)
    return same_label or old.model_dump(exclude=labels) == new.model_dump(exclude=labels)


def _union(old: list, new: list) -> list:
    """If `new` has all of `old`, it is `new`, and so gives the table of a fresh run."""
    present = set(new)
    kept = [value for value in old if value not in present]
    if kept and isinstance(kept[0], Table):
        kept = [entry for entry in kept if not any(_same(entry, other) for other in new)]
    return kept + new


def _merged(old: AnyTable, new: AnyTable, **update: Any) -> AnyTable:
    """Lists grow, and other values are replaced. What `new` does not name stays."""
    for key in new.model_fields_set - set(update):
        value = getattr(new, key)
        update[key] = _union(getattr(old, key), value) if isinstance(value, list) else value
    return old.model_copy(update=update)


def _options(old: Sweep, new: Sweep, plugins: Plugins) -> dict[str, dict[str, list]]:
    """A method's own values grow by those that `new` names for it, there or in [sweep]."""
    options, named = old.options | new.options, new.model_fields_set
    for method in set(options) & set(old.method):
        before, own = old.options.get(method, {}), new.options.get(method, {})
        addressed = "method" not in named or method in new.method
        parameter, options[method] = find_solver(method, plugins).parameter, {}
        for key in before | own:
            is_limit = key in PARAMETERS and key != parameter  # Not the key of [sweep].
            shared = getattr(new, key) if addressed and key in named and not is_limit else []
            values = before.get(key, [DEFAULT]) if is_limit else old.values(method, key)
            options[method][key] = _union(values, own.get(key, shared))
    return options


def extended(old: Config, new: Config, plugins: Plugins) -> Config:
    """What was saved or recorded stays so."""
    options, history = (
        _options(old.sweep, new.sweep, plugins),
        old.sweep.history or new.sweep.history,
    )
    dtype = old.run.dtype if new.run.dtype == "auto" else new.run.dtype
    return _merged(
        old,
        new,
        problem=_merged(old.problem, new.problem),
        sweep=_merged(old.sweep, new.sweep, options=options, history=history),
        run=_merged(old.run, new.run, dtype=dtype, save=old.run.save or new.run.save),
        report=old.report.model_copy(update=new.report.model_dump(exclude_unset=True)),
    )
