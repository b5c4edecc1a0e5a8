"""A user's function as it is at this moment, in a form that compiled code can take as an argument.

`jit` knows a function by its identity, so it goes on with what the function closed over when it
was first compiled: last scene's truth, or a network's weights before an update. `snapshot` traces
the function again instead. The arrays that tracing finds become the leaves of a pytree, and the
operations become its static part. So new arrays share the compiled code, and any other change
compiles again. Every function of a user's that enters compiled code of ours goes through it.

On a mesh of devices the function itself is run. Then only the leaves of a function that is a pytree
are arguments, and the key has the values of the arrays that it closes over.
"""

import dataclasses
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxconv.core.arrays import is_inexact, is_traced


@dataclasses.dataclass(frozen=True)
class _Code:
    """A function of the arrays and the inputs. Those with equal keys share their compiled code."""

    key: Hashable
    run: Callable[..., Any] = dataclasses.field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """A function whose leaves are all the arrays that it reads."""

    arrays: list[Any]
    code: _Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        return self.code.run(self.arrays, *inputs)


def snapshot(function: Callable[..., Any], *inputs: Any) -> Snapshot:
    """The function as it now is, for inputs of these shapes. Others are cast to these dtypes.

    The inputs are pytrees of arrays or of `jax.ShapeDtypeStruct`s. Take the snapshot outside our
    own `jit`, and once for each solve.
    """
    if isinstance(function, Snapshot):
        return function
    leaves, tree = jax.tree.flatten(function)
    own = [
        leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in filter(_is_array, leaves)
    ]
    others = [None if _is_array(leaf) else leaf for leaf in leaves]

    def call(own: list[Any], *inputs: Any) -> Any:  # It is new, so JAX has no earlier trace of it.
        given = iter(own)
        whole = [next(given) if leaf is None else leaf for leaf in others]
        return jax.tree.unflatten(tree, whole)(*inputs)

    traced, shapes = jax.make_jaxpr(call, return_shape=True)(own, *inputs)
    (jaxpr, found), result = _with_constants_first(traced), jax.tree.structure(shapes)

    def replay(arrays: list[Any], *inputs: Any) -> Any:
        values = map(_typed, [*arrays, *jax.tree.leaves(inputs)], jaxpr.invars)
        return jax.tree.unflatten(result, jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*values))

    key = _jaxpr_key(jaxpr, rules=True), result
    if _is_on_a_mesh(jaxpr):
        return Snapshot(own, _Code((key, _key(found)), call))
    return Snapshot([*found, *own], _Code(key, replay))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_on_a_mesh(jaxpr: Jaxpr) -> bool:
    """Then its types hold only outside our `shard_map`, or only for arrays that do not vary."""
    shardings = (getattr(variable.aval, "sharding", None) for variable in jaxpr.invars)
    meshes = [jax.sharding.get_abstract_mesh(), *(each.mesh for each in shardings if each)]
    return not all(mesh.empty for mesh in meshes)


def is_foreign(code: type | Callable[..., Any]) -> bool:
    """Whether a class or a function is a user's, and so may close over something that changes."""
    return not str(code.__module__).startswith("jaxconv.")


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Equal only for the same operations on the same values. It is no container to a pytree."""

    key: Hashable = dataclasses.field(repr=False)

    def __deepcopy__(self, _: object) -> "Fingerprint":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Fingerprint, (object(),)  # JAX's operations cannot be pickled.


def fingerprint(function: Callable[..., Any], *inputs: Any) -> Fingerprint:
    """For the static part of an object that holds the function, so that any `jit` sees a change."""
    taken = snapshot(function, *inputs)
    return Fingerprint((taken.code.key, _key(taken.arrays)))


def _typed(value: Any, variable: Any) -> Any:
    return jnp.asarray(value, variable.aval.dtype) if is_inexact(value) else value


def _with_constants_first(traced: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr that takes the constants before its inputs, and those constants."""
    constants: dict[Var, Any] = {}
    equations: list[JaxprEqn] = []

    def argument(value: Any, aval: Any) -> Var:
        is_fixed = isinstance(value, jax.Array | jax.Ref)  # Others are copied, as they may change.
        constants[variable := Var(aval)] = value if is_fixed else np.array(value, aval.dtype)
        return variable

    def copy(closed: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        pairs = zip(jaxpr.constvars, closed.consts, strict=True)
        names |= {variable: argument(value, variable.aval) for variable, value in pairs}

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return names[atom]
            return argument(atom.val, atom.aval) if _is_data(atom) else atom

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if equation.primitive.name == "jit" and _holds_arrays(equation.params["jaxpr"]):
                results = copy(equation.params["jaxpr"], operands)
            else:
                results = [Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    whole = traced.jaxpr
    results = copy(traced, whole.invars)
    opened = whole.replace(
        constvars=[], invars=[*constants, *whole.invars], outvars=results, eqns=equations
    )
    return opened, list(constants.values())


def _is_data(literal: Any) -> bool:
    """Whole numbers and halves stay in the code, where XLA simplifies with them."""
    if literal.aval.shape or not is_inexact(literal.aval):
        return bool(literal.aval.shape)
    number = complex(literal.val)
    return bool(np.isfinite(number) and (number.imag or number.real % 0.5 or abs(number) > 4))


def _holds_arrays(closed: ClosedJaxpr) -> bool:
    """Whether a compiled function within the user's has closed over any."""
    return bool(closed.consts) or any(
        any(isinstance(atom, Literal) and np.ndim(atom.val) for atom in equation.invars)
        or (equation.primitive.name == "jit" and _holds_arrays(equation.params["jaxpr"]))
        for equation in closed.jaxpr.eqns
    )


_known_keys: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


def _jaxpr_key(jaxpr: Jaxpr, rules: bool) -> Hashable:
    """Equal for jaxprs that compute the same, and with `rules`, whose derivatives do too."""
    if rules and jaxpr in _known_keys:
        return _known_keys[jaxpr]
    places = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Hashable] = [tuple(variable.aval for variable in places)]

    def named(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (atom.aval, _key(atom.val)) if isinstance(atom, Literal) else places[atom]
            for atom in atoms
        )

    for equation in jaxpr.eqns:
        settings = dict(equation.params)
        if (primal := _under_custom_rule(equation)) is not None:
            settings = {"primal": primal, "derivative": rules and _derivative_key(jaxpr, equation)}
        elif type(settings.get("_prim")).__name__ == "_RootLinearMap":
            settings = {"transposed": settings["_prim"].transposed}  # It is of the root's own step.
        settings_key = tuple((name, _key(value, rules)) for name, value in settings.items())
        parts.append((equation.primitive, named(equation.invars), settings_key))
        places.update({variable: (len(parts), i) for i, variable in enumerate(equation.outvars)})  # type: ignore[misc]
    key = (*parts, named(jaxpr.outvars))
    if rules:
        _known_keys[jaxpr] = key
    return key


def _under_custom_rule(equation: JaxprEqn) -> Any:
    """The jaxpr of an operation whose derivative is a function that each trace makes anew."""
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return equation.params["call_jaxpr"]
    return getattr(equation.params.get("_prim"), "solve_jaxpr", None)  # JAX 0.12's `custom_root`.


def _derivative_key(jaxpr: Jaxpr, equation: JaxprEqn) -> Hashable:
    """What tracing finds in a custom derivative, or None if it cannot be taken."""
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    results = [Var(variable.aval) for variable in equation.outvars]
    call = equation.replace(invars=inputs, outvars=results)
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=results, eqns=[call])
    function, held = jaxpr_as_fun(ClosedJaxpr(alone, [])), equation.params.get("num_consts", 0)

    def gradient(*values: Any) -> Any:
        def moving(*arguments: Any) -> list[Any]:
            return list(filter(is_inexact, function(*values[:held], *arguments)))

        found, pull_back = jax.vjp(moving, *values[held:])
        return pull_back(found)

    try:
        return _key(jax.make_jaxpr(gradient)(*(variable.aval for variable in inputs)))
    except (TypeError, ValueError, NotImplementedError):
        return None


def _key(value: Any, rules: bool = False) -> Hashable:
    """Of a constant, or of an operation's setting."""
    if isinstance(value, ClosedJaxpr):
        return _jaxpr_key(value.jaxpr, rules), _key(list(value.consts))
    if isinstance(value, Jaxpr):
        return _jaxpr_key(value, rules)
    if isinstance(value, list | tuple):
        return tuple(_key(each, rules) for each in value)
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return value.dtype, _key(jax.random.key_data(value))
    if isinstance(value, jax.Array | np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    return _callback_key(value)


def _callback_key(value: Any, depth: int = 4) -> Hashable:
    """A function that runs on the host is known by its code and by the objects that it holds."""
    if isinstance(value, types.FunctionType) and depth:
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        held += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        keys = tuple(_callback_key(each, depth - 1) for each in held)
        return value.__code__, _Same(value.__globals__), keys
    if hasattr(value, "callback_func"):  # How `jax.pure_callback` wraps a function.
        return _callback_key(value.callback_func, depth), value.in_tree
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


class _Same:
    """Equal to another that holds the very same object."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held

    def __hash__(self) -> int:
        return id(self.held)


replay = jax.jit(Snapshot.__call__)  # Snapshots of the same code share one compiled program.
