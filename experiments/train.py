"""Train the learned prior through its own unrolled solve, on folders of sharp pictures.

    python -m experiments.train PICTURES [PICTURES ...] weights.npz [--steps N] [--fine-tune]

It runs on a GPU if JAX has one. It saves a checkpoint beside the weights as it goes, and the same
command resumes from it. Use the result as `jc.priors.Learned(noise_std, weights="weights.npz")`.
The defaults are sized for a GPU. On a CPU, take --fine-tune --batch 8 --steps 1000.
"""

import argparse
import contextlib
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import fft

import jaxconv as jc
from experiments.corpus import camera
from experiments.training import native
from experiments.training.examples import Example, Kind, draw
from experiments.training.scenes import Pictures, load_pictures
from experiments.training.soap import scale_by_soap
from jaxconv.methods.learned import evidence
from jaxconv.objectives.learned_network import FILTERS, LAYERS, STAGES, Weights, weight_shapes
from jaxconv.operators.planes import Planes

STEPS = 30000
BATCH = 64  # Patches in a step.
RATE = 0.004
# Each kind's share of a batch. The dearest come first, so that the threads end together.
KINDS = {
    Kind(1, 64, has_gaps=False): 5 / 8,
    Kind(1, 96, has_gaps=True): 1 / 8,
    Kind(3, 64, has_gaps=True): 1 / 8,
    Kind(3, 64, has_gaps=False): 1 / 8,
}
FILL_STEPS = 7  # The most. A real solve takes 6 to 30.
SAVE_SECONDS = 30


def initial_weights() -> Weights:
    """The network starts as a sliding cosine transform with soft thresholds."""
    rng = np.random.default_rng(0)
    weights = {
        name: rng.normal(0, 0.7 / np.sqrt(shape[-1]), shape[-2:]) * np.ones(shape)
        for name, shape in weight_shapes().items()
    }
    for name in "gate", "nudge":
        weights[name] *= 0.1
    for name in "tuner_out", "blur_read", "blur_gate":
        weights[name] *= 0
    cosines = fft.dct(np.eye(6), axis=0, norm="ortho")
    filters = list(np.einsum("ai,bj->abij", cosines, cosines).reshape(36, 6, 6)[1:])
    # The other filters are differences of neighbours, as in total variation, and a random one.
    for row, column in np.ndindex(2, 2):
        for pattern in ([[1, -1], [1, -1]], [[1, 1], [-1, -1]], [[1, -1], [-1, 1]]):
            filters.append(np.pad(pattern, ((2 + row, 2 - row), (2 + column, 2 - column))) / 2)
    filters.append(rng.normal(0, 1 / 6, (6, 6)))
    by_block = np.reshape(filters, (FILTERS, 3, 2, 3, 2)).swapaxes(2, 3).reshape(FILTERS, 36)
    weights["analysis"] = by_block
    weights["synthesis"] = by_block * np.where(np.arange(FILTERS) < 35, 0.9, 0.5)[:, None]
    return {name: np.float32(value) for name, value in weights.items()}


def restored(weights: Weights, e: Example, kind: Kind) -> jax.Array:
    """As `jc.minimize` would restore it, but `correlated` is traced, to differ in a batch."""
    colour = kind.channels == 3
    b, trust, clipped = (a if colour else a[0] for a in (e.b, e.weights, e.clipped))
    psf = jnp.fft.fftshift(camera.wrapped(e.psf, kind.side))
    A = jc.Convolution(psf, psf.shape, "periodic", structure="general")
    noise = jc.noise.Gaussian(jnp.where(clipped, b, np.inf))
    observation = jc.Observation(Planes(A, 3) if colour else A, b, trust, noise)
    prior: Any = SimpleNamespace(**e._asdict() | {"weights": weights, "colour": colour})
    stages, scene = evidence.prepare(
        observation, prior, [jc.priors.NonNegative(e.floor)], FILL_STEPS * kind.has_gaps
    )
    state = jax.lax.fori_loop(0, STAGES, lambda _, s: stages.advance(s), stages.start())
    return scene(state.scene).reshape(e.b.shape)


def as_seen(x: jax.Array, linear: jax.Array) -> jax.Array:
    """Linear light goes through nearly sRGB's curve, with a gentler slope near black."""
    toe = 0.01
    curve = 1.055 * jnp.maximum(x, toe) ** (1 / 2.4) + 6.45 * jnp.minimum(x - toe, 0)
    return jnp.where(linear, curve, x)


def loss(weights: Weights, e: Example, kind: Kind) -> jax.Array:
    """Minus the PSNR, with a floor on the error so that an easy patch does not outweigh others."""
    x = restored(weights, e, kind)
    x = jnp.where(e.truth >= 1, jnp.minimum(x, 1), x)  # No one sees how far past white it is.
    error = as_seen(x, e.linear) - as_seen(jnp.minimum(e.truth, 1), e.linear)
    floor = 1e-3 * (e.noise_std / e.contrast) ** 0.7
    return 10 * jnp.log10(jnp.mean(error**2, where=e.scored[None]) + floor)


@functools.partial(jax.jit, static_argnames=("kind", "count"))
def examples(pictures: Pictures, seed: int, kind: Kind, count: int) -> Example:
    keys = jax.random.split(jax.random.key(seed), count)
    return _each(lambda key: draw(key, pictures, kind), keys)


@functools.partial(jax.jit, static_argnames="kind")
def losses_and_gradients(weights: Weights, batch: Example, kind: Kind) -> tuple[jax.Array, Weights]:
    return _each(lambda e: jax.value_and_grad(loss)(weights, e, kind), batch)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _each(function: Callable, batch: Any) -> Any:
    """A CPU is quickest on one example at a time, which stays in its cache."""
    return jax.lax.map(function, batch) if _on_cpu() else jax.vmap(function)(batch)


def mean_gradient(gradients: Weights) -> tuple[Weights, jax.Array]:
    """No one example may pull much harder than most. Also counts those that are not finite."""
    sizes = jax.vmap(optax.tree.norm)(gradients) + 1e-9
    shares = jnp.minimum(2.5 * jnp.nanmedian(sizes) / sizes, 1) / len(sizes)
    is_finite = jnp.isfinite(sizes)

    def mean(each: jax.Array) -> jax.Array:
        return jnp.tensordot(jnp.where(is_finite, shares, 0), jnp.nan_to_num(each), 1)

    return jax.tree.map(mean, gradients), jnp.sum(~is_finite)


def shared_and_own() -> optax.GradientTransformation:
    """Each stage's layers take a step that all stages learn together, and a smaller one alone."""
    soap = scale_by_soap()

    def both(layers: Weights) -> tuple[Weights, Weights]:
        return jax.tree.map(lambda stages: stages.sum(0), layers), layers

    def update(gradients: Any, state: Any, weights: Any = None) -> tuple[Weights, Any]:
        changes, state = soap.update(both(gradients), state)
        return jax.tree.map(lambda shared, own: shared[None] + 0.35 * own, *changes), state

    return optax.GradientTransformation(lambda weights: soap.init(both(weights)), update)


def make_optimizer() -> optax.GradientTransformation:
    """Its changes are for a rate of 1."""
    rules = {
        "layers": optax.chain(shared_and_own(), optax.add_decayed_weights(0.08)),
        "filters": optax.chain(scale_by_soap(), optax.scale(0.5)),
        "tuner": optax.scale_by_adam(b2=0.99),
    }
    labels = dict.fromkeys(LAYERS, "layers") | dict.fromkeys(["analysis", "synthesis"], "filters")
    by_rule = optax.multi_transform(rules, lambda w: {n: labels.get(n, "tuner") for n in w})
    return optax.chain(optax.clip_by_global_norm(4.0), by_rule)


def schedule(step: int, steps: int) -> float:
    """A short warm-up, a plateau, and a straight fall over the last four fifths."""
    return min((step + 1) / 100, 1, 0.003 + 1.25 * (1 - step / steps))


def stepper(pictures: Pictures, batch: int, optimizer: optax.GradientTransformation) -> Callable:
    """The function that takes the weights and the optimiser's state one step on.

    It also returns the loss, and how many examples it left out.
    """
    pool = ThreadPoolExecutor(2)

    @jax.jit
    def update(weights: Weights, state: Any, rate: float, *parts: Any) -> tuple[Any, Any]:
        losses, gradients = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
        gradient, failed = mean_gradient(gradients)
        change, state = optimizer.update(gradient, state, weights)
        weights = jax.tree.map(lambda w, c: w - rate * c, weights, change)
        return (weights, state), (jnp.nanmean(losses), failed)

    def step(weights: Weights, state: Any, number: int, rate: float) -> tuple[Any, Any]:
        def part(index: int, kind: Kind) -> Any:
            seed = number * len(KINDS) + index  # From the step alone, so that runs resume.
            drawn = examples(pictures, seed, kind, round(KINDS[kind] * batch))
            return jax.block_until_ready(losses_and_gradients(weights, drawn, kind))

        # Two threads compile side by side, and each keeps a GPU busy while the other waits for it.
        return update(weights, state, rate, *pool.map(part, range(len(KINDS)), KINDS))

    return step


def save(path: Path, *arrays: Any, **named: Any) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, *arrays, **named)
    partial.replace(path)


def train(
    pictures: Pictures, weights: Weights, output: Path, steps: int, batch: int, rate: float
) -> None:
    optimizer = make_optimizer()
    take_step = stepper(pictures, batch, optimizer)
    progress = weights, jax.jit(optimizer.init)(weights)
    done, checkpoint = 0, output.with_suffix(".checkpoint.npz")
    if checkpoint.exists():
        saved, tree = np.load(checkpoint), jax.tree.structure(progress)
        if len(saved) != tree.num_leaves + 1:
            raise SystemExit(f"{checkpoint} is from another version of this script. Move it away.")
        progress = tree.unflatten([saved[f"arr_{i}"] for i in range(tree.num_leaves)])
        done = int(saved["done"])
    progress, losses, last_saved = jax.device_put(progress), [], time.monotonic()
    for step in range(done, steps):
        progress, value = take_step(*progress, step, rate * schedule(step, steps))
        losses.append(value)
        if time.monotonic() > last_saved + SAVE_SECONDS or step + 1 == steps:
            save(checkpoint, *jax.tree.leaves(progress), done=step + 1)
            values, failed = np.transpose(jax.device_get(losses))
            left_out = f", without {failed.sum():.0f} examples that failed" * failed.any().item()
            print(f"step {step + 1}: {-values.mean():.2f} dB{left_out}", flush=True)
            losses, last_saved = [], time.monotonic()
    save(output, **progress[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path, nargs="+", help="folders of sharp 8-bit pictures")
    parser.add_argument("output", type=Path, help="the .npz file for the weights")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--batch", type=int, default=BATCH, help="patches in a step, 8 or more")
    parser.add_argument("--fine-tune", action="store_true", help="start from the shipped weights")
    parser.add_argument("--rate", type=float, help="the learning rate at its peak")
    given = parser.parse_args()
    if not all(folder.is_dir() for folder in (*given.pictures, given.output.parent)):
        parser.error("the folders of the pictures and of the output must exist")
    if given.batch < 8:
        parser.error("--batch must be 8 or more, to have room for each kind of patch")
    start = jc.priors.Learned(1).weights if given.fine_tune else initial_weights()
    rate = given.rate or RATE * math.sqrt(min(given.batch / BATCH, 1)) / (1 + 4 * given.fine_tune)
    pictures = load_pictures(given.pictures)
    with native.in_use() if _on_cpu() else contextlib.nullcontext():
        train(pictures, start, given.output, given.steps, given.batch, rate)


if __name__ == "__main__":
    main()
