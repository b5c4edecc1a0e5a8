"""Independent references, in NumPy and SciPy alone."""

import jax
import numpy as np
from scipy import ndimage, signal

PAD = {
    "zero": {"mode": "constant"},
    "periodic": {"mode": "wrap"},
    "reflexive": {"mode": "symmetric"},
    "antireflective": {"mode": "reflect", "reflect_type": "odd"},
    "mirror": {"mode": "reflect"},
    "replicate": {"mode": "edge"},
}
BOUNDARIES = [*PAD, "unknown"]


def per_axis(boundary, ndim):
    return (boundary,) * ndim if isinstance(boundary, str) else tuple(boundary)


def blur(x, h, boundary, center=None):
    center = [k // 2 for k in h.shape] if center is None else center
    for axis, name in enumerate(per_axis(boundary, h.ndim)):
        if name != "unknown":
            widths = [(0, 0)] * h.ndim
            widths[axis] = (h.shape[axis] - 1 - center[axis], center[axis])
            x = np.pad(x, widths, **PAD[name])
    return signal.convolve(x, h, "valid", "direct")


def dense(h, shape, boundary, center=None):
    h = np.asarray(h)
    names = per_axis(boundary, h.ndim)
    shape = [n + (k - 1) * (b == "unknown") for n, k, b in zip(shape, h.shape, names, strict=True)]
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([blur(unit, h, names, center).ravel() for unit in units], 1)


def penalty_matrix(shape, boundary, penalty, strategy):
    names = per_axis(boundary, len(shape))
    swapped = ["unknown"] + (["mirror", "antireflective"] if strategy == "transpose" else [])
    names = ["reflexive" if name in swapped else name for name in names]
    lines = (np.reshape([-1.0, 2, -1], s) for s in 1 + 2 * np.eye(len(shape), dtype=int))
    total = sum(dense(line, shape, names) for line in lines)
    return np.linalg.matrix_power(total, ["identity", "gradient", "laplacian"].index(penalty))


def tikhonov(h, b, boundary, lam, penalty, strategy, w=None):
    matrix = dense(h, b.shape, boundary)
    names = per_axis(boundary, h.ndim)
    shape = [
        n + (k - 1) * (a == "unknown") for n, k, a in zip(b.shape, h.shape, names, strict=True)
    ]
    back = matrix.T
    if strategy == "reblur":
        back = dense(np.flip(h), b.shape, boundary, [(k - 1) // 2 for k in h.shape])
    back = back.conj() * (1 if w is None else w.ravel())
    normal = back @ matrix + lam * penalty_matrix(shape, boundary, penalty, strategy)
    return np.linalg.solve(normal, back @ b.ravel()).reshape(shape)


def symmetric(h):
    for axis in range(h.ndim):
        h = h + np.flip(h, axis)
    return h


def close(actual, expected, tol=1e-12):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tol * max(1, np.abs(expected).max())


def check_gradient(function, arguments, rng, tol=1e-5, step=1e-6):
    """Compare reverse mode with central differences, along a random direction per argument."""
    value = jax.jit(function)
    gradients = jax.jit(jax.grad(function, range(len(arguments))))(*arguments)
    for i, gradient in enumerate(gradients):
        direction = rng.normal(size=np.shape(arguments[i]))
        ends = [
            value(*arguments[:i], arguments[i] + s * direction, *arguments[i + 1 :])
            for s in (step, -step)
        ]
        expected = (ends[0] - ends[1]) / (2 * step)
        rounding = 2e-15 * max(abs(ends[0]), 5) / step  # Of the difference itself.
        floor = rounding + tol * np.linalg.norm(gradient) / 10
        np.testing.assert_allclose(np.vdot(gradient, direction), expected, rtol=tol, atol=floor)


def scene(shape, seed=0):
    """Smooth shading with sharp-edged patches, in 0..1."""
    rng = np.random.default_rng(seed)
    fields = [ndimage.gaussian_filter(rng.normal(size=shape), s) for s in (12, 4)]
    x = fields[0] / fields[0].std() + 2 * (fields[1] > 0)
    return (x - x.min()) / np.ptp(x)


def photograph(h, shape, noise, seed=0):
    """The truth and its observation: blurred, cropped, then noisy."""
    h = np.asarray(h, float)
    x = scene([n + k - 1 for n, k in zip(shape, h.shape, strict=True)], seed)
    b = signal.convolve(x, h, "valid")
    eta = np.random.default_rng(seed + 1).normal(size=b.shape)
    frame = tuple(
        slice((k - 1) // 2, (k - 1) // 2 + n) for n, k in zip(shape, h.shape, strict=True)
    )
    return x[frame], b + eta * noise * np.linalg.norm(b) / np.linalg.norm(eta)


def error(x, truth):
    return float(np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth))
