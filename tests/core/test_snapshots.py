"""A snapshot follows what a function closes over, and compiles again only for new operations."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxconv.core.snapshots import fingerprint, snapshot

X = np.float32([1, -2, 3])


def with_custom_slope(held):
    slope = jax.custom_jvp(lambda x: x)
    slope.defjvp(lambda x, change: (x[0], held.value * change[0]))
    return slope


def with_custom_pull(held):
    pull = jax.custom_vjp(lambda x: x)
    pull.defvjp(lambda x: (x, None), lambda _, y: (held.value * y,))
    return pull


def in_a_loop(held, x):
    return jax.lax.fori_loop(0, 1, lambda _, x: jax.jit(lambda x: held.value * x)(x), x)


WAYS = {
    "plain": lambda held, x: held.value * x,
    "a new jit": lambda held, x: jax.jit(lambda x: jnp.asarray(held.value) * x)(x),
    "a scan": lambda held, x: jax.lax.scan(lambda x, _: (held.value * x, _), x, length=1)[0],
    "a rectifier": lambda held, x: held.value * (jax.nn.relu(x) - jax.nn.relu(-x)),
    "a jit in a loop": in_a_loop,
    "a custom slope": lambda held, x: with_custom_slope(held)(x),
    "a custom pull": lambda held, x: with_custom_pull(held)(x),
}


@pytest.mark.parametrize("kind", [float, np.float32, jnp.asarray, lambda v: np.full(3, v, "f4")])
@pytest.mark.parametrize("way", WAYS)
def test_it_follows_each_change(way, kind):
    held, compiled = types.SimpleNamespace(), []

    @jax.jit
    def slope(function):
        compiled.append(function)
        return jax.grad(lambda x: function(x).sum())(X)

    for value in 0.3, 0.7, 0.7:
        held.value = kind(value)
        found = slope(snapshot(lambda x: WAYS[way](held, x), X))
        np.testing.assert_allclose(found, value, rtol=1e-6)
    is_array = np.ndim(held.value) or isinstance(held.value, jax.Array)
    shared = ["plain", "a rectifier", *["a new jit", "a scan"] * bool(is_array)]
    assert len(compiled) == 1 if way in shared else len(compiled) <= 2


def test_it_keeps_the_values_of_its_moment():
    weights = np.ones(3, "f4")
    taken, before = snapshot(lambda x: weights * x, X), fingerprint(lambda x: weights * x, X)
    assert before == fingerprint(lambda x: weights * x, X)
    weights[:] = 5
    np.testing.assert_array_equal(taken(X), X)
    assert before != fingerprint(lambda x: weights * x, X)


def test_a_traced_value_gets_its_gradient():
    call = jax.jit(lambda function: function(X).sum())
    assert jax.grad(lambda w: call(snapshot(lambda x: w * x, X)))(3.0) == X.sum()


def test_a_new_key_gives_new_draws():
    call = jax.jit(lambda function: function(X))
    for seed in 0, 1:
        key = jax.random.key(seed)
        taken = snapshot(lambda x, key=key: jax.random.normal(key, x.shape), X)
        np.testing.assert_allclose(call(taken), jax.random.normal(key, X.shape), rtol=1e-6)
        hash(fingerprint(taken))


def test_a_callback_is_known_by_its_code_and_what_it_holds():
    def shifted(step):
        return lambda x: jax.pure_callback(lambda a: a + np.float32(step), x, x)

    one, again, two = (snapshot(shifted(step), X) for step in (1, 1, 2))
    assert one.code == again.code != two.code
