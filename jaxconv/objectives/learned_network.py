"""The network of the learned prior: learned filters, and a small network that shrinks them.

A picture is `(channels, rows, columns)`, with one channel or three, and wraps at its edges. Filters
of 6×6 samples analyse it at every second sample. From the sizes of their coefficients, in units of
the noise, the network decides what share of each to remove, and how to nudge those of brightness.
It never sees the picture's mean, so scaling or offsetting a picture does the same to the result.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.kernels.native import library
from jaxconv.kernels.primitive import Arrays, Operation

Weights = dict[str, Array]

STAGES = 7
SIDE, FILTERS = 6, 48
REACH = SIDE - 1  # The longest lag between two of a filter's taps.
# The row and the column of each tap, in the order of `_patches`.
_TAPS = np.array([(2 * i + row, 2 * j + column) for i, j, row, column in np.ndindex(3, 3, 2, 2)]).T
_FEATURES, _TUNER = 64, 24  # Hidden units of the network, and of the one that tunes it.
_FACTS, _MAPS = 5, 4
_KNOBS = (6, 1, 2, 2 * FILTERS, _FEATURES, _FEATURES)  # The sizes of the fields of `Tuning`.
# In each layer, four groups of features come from these neighbours, and the rest stay in place.
_GROUP = 12
_NEIGHBOURS = {
    "mix_1": ((1, 0), (-1, 0), (0, 1), (0, -1)),
    "mix_1b": ((2, 0), (-2, 0), (0, 2), (0, -2)),
    "mix_2": ((1, 1), (-1, -1), (1, -1), (-1, 1)),
    "mix_2b": ((1, 0), (-1, 0), (0, 1), (0, -1)),
    "mix_3": ((4, 0), (-4, 0), (0, 4), (0, -4)),
    "mix_3b": ((1, 0), (-1, 0), (0, 1), (0, -1)),
    "mix_4": ((2, 2), (-2, -2), (2, -2), (-2, 2)),
    "mix_4b": ((1, 1), (-1, -1), (1, -1), (-1, 1)),
    "mix_5": ((1, 0), (-1, 0), (0, 1), (0, -1)),
}
SHIFTS = np.ravel([*_NEIGHBOURS.values()]).tolist()  # As the native kernel takes them.
# Each stage has its own, on a first axis.
LAYERS = ("read", *_NEIGHBOURS, "gate", "nudge", "blur_read", "blur_gate")
# The weights of version 0.1.1 lack these. Where they are zero, the network is that version's.
LATER_LAYERS = ("mix_1b", "mix_2b", "mix_3b", "mix_4b", "blur_read", "blur_gate")
# An orthonormal basis of brightness and two colour differences, in which channels are least alike.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


class Tuning(NamedTuple):
    """What differs between the stages, each on a first axis, and between problems."""

    coupling: Array  # The weights of I, L and L² in the data step, for each opponent channel.
    threshold: Array  # The size of a coefficient that is partly removed, over the noise.
    momentum: Array  # The shares of what the stage before removed that enter its two steps again.
    gate_bias: Array
    read_bias: Array
    recall: Array  # How much of each feature of the stage before is kept.


def weight_shapes() -> dict[str, tuple[int, ...]]:
    return {
        "analysis": (FILTERS, SIDE**2),
        "synthesis": (FILTERS, SIDE**2),
        "read": (STAGES, _FEATURES, _MAPS + 3 * FILTERS),
        **dict.fromkeys(_NEIGHBOURS, (STAGES, _FEATURES, _FEATURES)),
        "gate": (STAGES, 2 * FILTERS, _FEATURES),
        "nudge": (STAGES, FILTERS, _FEATURES),
        "blur_read": (STAGES, _FEATURES, 2 * FILTERS),
        "blur_gate": (STAGES, FILTERS, 2 * FILTERS),
        "tuner_in": (_TUNER, _FACTS + 1),
        "tuner_out": (STAGES, sum(_KNOBS), _TUNER + 1),
    }


def tune(
    weights: Weights, noise: Array, blur: tuple[Array, Array], correlated: bool, channels: int
) -> Tuning:
    """The settings of every stage, for this noise over contrast and this summary of the blur."""
    level = jnp.log(noise)
    # Outside the range of the training, only the power laws below go on changing.
    facts = [
        jnp.clip((level + 3.7) / 1.5, -2, 2.2),
        jnp.clip((jnp.log(blur[0]) + 3.5) / 1.2, -2.5, 3),
        jnp.clip(jnp.log(blur[1]) + 1.2, -3, 2.5),
        2.0 * correlated - 1,
        channels - 2.0,
        1.0,
    ]
    hidden = jnp.tanh(_dense(weights["tuner_in"], jnp.asarray(facts, noise.dtype)))
    knobs = _dense(weights["tuner_out"], jnp.append(hidden / 3, 1))
    coupling, threshold, momentum, *others = jnp.split(knobs, np.cumsum(_KNOBS)[:-1], axis=1)

    # With no knob turned, the scene's expected error falls from stage to stage, by a power law.
    power = np.linspace(0.3, 0.6, STAGES).astype(noise.dtype)[:, None]
    error = np.linspace(-0.3, -1.5, STAGES).astype(noise.dtype)[:, None] + power * level
    pull = 2 * (level - error) + np.log([[0.1, 0.1, 0.02]]).astype(noise.dtype)
    pull = pull.at[0].set(2 * level + np.log([0.2, 8, 2]).astype(noise.dtype))
    brightness, colour = pull + 2 * coupling[:, :3], pull + 2 * coupling[:, 3:] + 1.5
    coupling = jnp.exp(jnp.stack([brightness, colour, colour][:channels], -1))
    return Tuning(coupling, jnp.exp(threshold + error - level), momentum + 0.3, *others)


@jax.jit  # A solve calls it often, and so traces it once.
def to_opponent(x: Array) -> Array:
    return x if len(x) == 1 else _rotated(_OPPONENT, x)


@jax.jit
def from_opponent(x: Array) -> Array:
    return x if len(x) == 1 else _rotated(_OPPONENT.T, x)


class Context(NamedTuple):
    """What every stage is told, at half the picture's size."""

    noise: Array  # Its standard deviation.
    maps: Array  # How it differs from the typical one in each channel, and where data is missing.

    def blank_memory(self) -> Array:
        return jnp.zeros_like(self.noise, shape=(_FEATURES, *self.noise.shape))


def describe(noise: Array, noise_shape: Array, unseen: Array) -> Context:
    shape = _halved(noise_shape)
    logarithms = jnp.pad(to_opponent(jnp.log(shape)), ((0, 3 - len(shape)), (0, 0), (0, 0)))
    maps = jnp.concatenate([logarithms, 3 * _halved(unseen[None])])
    return Context(noise * shape.mean(0), maps)


def adapted(weights: Weights, tuning: Tuning, covariances: Array) -> Tuning:
    """Tell a stage how much of each filter's error is lost detail, and how much is noise.

    Shake takes detail from some directions and frequencies, and amplifies the noise beside them.
    `covariances` is (2, 11, 11): those of the two errors at lags of up to `REACH` each way.
    """
    analysis = _without_mean(weights["analysis"])
    lags = _TAPS[:, :, None] - _TAPS[:, None] + REACH
    products = jnp.einsum("fi,kij->kfj", analysis, covariances[:, *lags], precision="highest")
    powers = (products * analysis[None]).sum(-1) / (analysis**2).sum(-1)[None]
    levels = jnp.log(powers.ravel() + 0.01) / 8
    gate = _dense(weights["blur_gate"], levels)
    return tuning._replace(
        read_bias=tuning.read_bias + _dense(weights["blur_read"], levels),
        gate_bias=tuning.gate_bias + jnp.tile(gate, 2),
    )


def excess(
    weights: Weights, tuning: Tuning, context: Context, x: Array, memory: Array
) -> tuple[Array, Array]:
    """What to take away from x to clean it, and the features by which that was decided.

    `weights` holds the layers of this stage alone.
    """
    analysis, synthesis = _without_mean(weights["analysis"]), _without_mean(weights["synthesis"])
    count = FILTERS * min(len(x), 2)
    operands = _Operands(
        _even(to_opponent(x)),
        memory,
        tuning.threshold[0] * context.noise,
        context.maps,
        analysis,
        synthesis.T,
        weights["read"][:, : _MAPS + FILTERS + count],
        jnp.stack([weights[name] for name in _NEIGHBOURS]),
        weights["gate"][:count],
        weights["nudge"],
        tuning.read_bias,
        0.3 + tuning.recall,
        2 * tuning.gate_bias[:count],
    )
    removed, features = _network(None, *(array.astype(x.dtype) for array in operands))
    return from_opponent(removed[:, : x.shape[1], : x.shape[2]]), features


class _Operands(NamedTuple):
    """Of one pass, in the order of `Stage` in network.cc."""

    planes: Array  # Of the opponent channels, at an even size.
    memory: Array
    unit: Array  # The size of a coefficient that is partly removed.
    maps: Array
    analysis: Array
    synthesis: Array
    read: Array
    mixes: Array
    gate: Array
    nudge: Array
    read_bias: Array
    recall: Array
    gate_bias: Array


class _Network(Operation):
    def define(self, static: None, *arrays: Array) -> Arrays:
        given = _Operands(*arrays)
        coefficients = [_dense(given.analysis, _patches(plane)) for plane in given.planes]
        # The two colour differences share one size and one gate, so that no hue is favoured.
        powers = [coefficients[0] ** 2]
        if len(coefficients) == 3:
            powers.append(coefficients[1] ** 2 + coefficients[2] ** 2)
        unit = given.unit[None]
        sizes = jnp.log(0.1 + jnp.concatenate(powers) / unit**2)
        signs = coefficients[0] * jax.lax.rsqrt(powers[0] + unit**2)

        features = _dense(given.read, jnp.concatenate([given.maps, 2 * signs, (sizes + 1) / 2]))
        features += given.read_bias[:, None, None] + given.recall[:, None, None] * given.memory
        for matrix, neighbours in zip(given.mixes, _NEIGHBOURS.values(), strict=True):
            # Or XLA on a GPU keeps every layer's output, and adds them up again for each layer.
            features = jax.lax.optimization_barrier(features)
            features += _dense(matrix, _gathered(jax.nn.relu(features), neighbours))
        active = jax.nn.relu(features)
        gates = jax.nn.sigmoid(_dense(given.gate, active) + given.gate_bias[:, None, None] - sizes)

        removed = [gates[:FILTERS] * coefficients[0] + _dense(given.nudge, active) * unit / 8]
        removed += [gates[FILTERS:] * part for part in coefficients[1:]]
        planes = [_overlapped(_dense(given.synthesis, part)) for part in removed]
        return [jnp.stack(planes), features]

    def native(self, static: None, *arrays: Array) -> Arrays | None:
        if arrays[0].dtype != np.float32:
            return None
        groups = max(map(len, arrays))
        results = [jax.ShapeDtypeStruct((groups, *a.shape[1:]), a.dtype) for a in arrays[:2]]
        return library.call("network", results, *arrays, plan=SHIFTS)

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        return arrays[:2]


_network = _Network("network")


def _dense(matrix: Array, x: Array) -> Array:
    """Mix the first axis of x."""
    return jnp.tensordot(matrix.astype(x.dtype), x, 1, precision="highest")


def _without_mean(filters: Array) -> Array:
    return filters - filters.mean(1, keepdims=True)


def _rotated(matrix: np.ndarray, x: Array) -> Array:
    return jnp.stack([a * x[0] + b * x[1] + c * x[2] for a, b, c in matrix.tolist()])


def _even(x: Array) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, n % 2) for n in x.shape[-2:]], "edge")


def _halved(x: Array) -> Array:
    x = _even(x)
    return x.reshape(len(x), x.shape[1] // 2, 2, x.shape[2] // 2, 2).mean((2, 4))


def _gathered(features: Array, neighbours: tuple[tuple[int, int], ...]) -> Array:
    *groups, rest = jnp.split(features, _GROUP * np.arange(1, 5))
    moved = [jnp.roll(group, by, (1, 2)) for group, by in zip(groups, neighbours, strict=True)]
    return jnp.concatenate([*moved, rest])


def _patches(plane: Array) -> Array:
    """The 6×6 samples around each 2×2 block, on a first axis: by block, then within the block."""
    rows, columns = plane.shape[0] // 2, plane.shape[1] // 2
    blocks = plane.reshape(rows, 2, columns, 2).transpose(1, 3, 0, 2).reshape(4, rows, columns)
    wide = jnp.pad(blocks, ((0, 0), (1, 1), (1, 1)), "wrap")
    return jnp.concatenate([wide[:, i : i + rows, j : j + columns] for i, j in np.ndindex(3, 3)])


def _overlapped(patches: Array) -> Array:
    """Put the patches back in their places, and average the nine that cover each sample."""
    _, rows, columns = patches.shape
    pairs = zip(jnp.split(patches, 9), np.ndindex(3, 3), strict=True)
    placed = [jnp.roll(part, (i - 1, j - 1), (1, 2)) for part, (i, j) in pairs]
    blocks = sum(placed[1:], placed[0]) / 9
    return blocks.reshape(2, 2, rows, columns).transpose(2, 0, 3, 1).reshape(2 * rows, 2 * columns)
