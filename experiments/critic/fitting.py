"""Fit the critic's two networks. The loss is the gain in dB that an example is left with."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxconv.restore.critic import network

_BATCH_CELLS = 12_000


class Design(NamedTuple):
    width: int
    sees_all: bool  # Whether each layer sees a summary of all cells, and a verdict comes of it.
    harm: float  # A loss counts this many times as much as a gain. More makes the critic timid.
    start: float  # The bias of the last layer at the start. At 1.7 it keeps everything.


BY_FREQUENCY, BY_PLACE = Design(40, True, 7.0, 0.5), Design(20, False, 3.0, 1.7)


class Example(NamedTuple):
    """With weights w, the result's squared error over the data's is 1 + Σ w² energy − 2 w help."""

    features: np.ndarray
    energy: np.ndarray
    help: np.ndarray
    importance: float  # How often it is drawn.


def gain(weights: jax.Array, example: Example) -> jax.Array:
    error = 1 + (weights**2 * example.energy - 2 * weights * example.help).sum()
    return -10 * jnp.log10(jnp.maximum(error, 1e-4))


def initial(examples: Sequence[Example], design: Design) -> dict[str, np.ndarray]:
    width, sees_all = design[:2]
    rng, count = np.random.default_rng(0), examples[0].features.shape[-1]
    cells = np.concatenate([e.features.reshape(-1, count)[::7] for e in examples[::5]], dtype="f")

    def matrix(rows: int, *columns: int, scale: float = 0.5) -> np.ndarray:
        return scale * rng.normal(size=(rows, *columns)) / rows**0.5

    found = {
        "mean": cells.mean(0),
        "spread": cells.std(0) + 1e-3,
        "out_bias": np.array(design.start),
    }
    found |= {"in": matrix(count, width, scale=1), "in_bias": np.zeros(width)}
    found["out"] = matrix(width, scale=0.1)
    for k in range(len(network.DISTANCES)):
        found |= {f"{name}{k}": matrix(width, width) for name in ("own", "near")}
        found[f"bias{k}"] = np.zeros(width)
        if sees_all:
            found[f"all{k}"] = matrix(3 * width, width, scale=0.2)
    if sees_all:
        found |= {"gain_in": matrix(3 * width, width), "gain_out": matrix(width, 2)}
    return {name: np.float32(values) for name, values in found.items()}


def _loss(parameters: dict, example: Example, harm: float) -> jax.Array:
    shares = example.energy / (example.energy.sum() + 1e-20) if "gain_in" in parameters else None
    weights, whole = network.run(parameters, example.features.astype("f"), shares)
    found = gain(weights, example)
    loss = -found + (harm - 1) * jax.nn.softplus(-4 * found) / 4
    if whole is not None:
        expected, odds = whole
        found, cost = jax.lax.stop_gradient((found.clip(-3, 15), loss.clip(-4, 4 * harm)))
        # On this scale, small gains count as much as large ones.
        loss += optax.huber_loss(jnp.arcsinh(expected), jnp.arcsinh(found), delta=0.5)
        # Each wrong decision weighs what it would cost.
        loss += 0.3 * jnp.abs(cost) * optax.sigmoid_binary_cross_entropy(odds, cost < 0)
    return loss


@jax.numpy_rank_promotion("allow")
def fit(examples: Sequence[Example], design: Design, steps: int) -> dict:
    """Examples of one shape go into a batch together, and the shapes take turns."""
    groups: dict[tuple[int, ...], list[Example]] = {}
    for example in examples:
        groups.setdefault(example.features.shape, []).append(example)
    stacks = [Example._make(map(np.stack, zip(*group, strict=True))) for group in groups.values()]
    parameters, rng = initial(examples, design), np.random.default_rng(0)
    fixed = {name: parameters.pop(name) for name in ("mean", "spread")}
    rate = optax.warmup_cosine_decay_schedule(0, 4e-3, steps // 20, steps, 2e-5)
    optimiser = optax.chain(optax.clip_by_global_norm(3), optax.adamw(rate, weight_decay=0.1))

    @jax.jit
    def gradient(parameters: dict, batch: Example, key: jax.Array) -> dict:
        """One example at a time stays in a CPU's cache, and is six times as fast as `vmap`."""

        def add(total: dict, pair: tuple[Example, jax.Array]) -> tuple[dict, None]:
            example, shift = pair
            example = example._replace(features=example.features + shift * fixed["spread"])
            found = jax.grad(lambda p: _loss(p | fixed, example, design.harm) / len(shifts))(
                parameters
            )
            return jax.tree.map(jnp.add, total, found), None

        # A random shift of each feature keeps the network from learning examples by heart.
        shifts = 0.05 * jax.random.normal(key, (len(batch.energy), len(fixed["mean"])))
        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, parameters), (batch, shifts))[0]

    @jax.jit
    def update(parameters: dict, state: optax.OptState, gradients: dict) -> tuple:
        change, state = optimiser.update(gradients, state, parameters)
        return optax.apply_updates(parameters, change), state

    state, odds = (
        optimiser.init(parameters),
        np.array([stack.importance.sum() for stack in stacks]) ** 0.8,
    )
    for key in np.asarray(jax.random.split(jax.random.PRNGKey(0), steps)):
        stack = stacks[rng.choice(len(stacks), p=odds / odds.sum())]
        size, shares = (
            min(_BATCH_CELLS // stack.energy[0].size, 48),
            stack.importance / stack.importance.sum(),
        )
        chosen = rng.choice(len(shares), size, p=shares)
        batch = Example._make(array[chosen] for array in stack)
        parameters, state = update(parameters, state, gradient(parameters, batch, key))
    return jax.device_get(parameters) | fixed
