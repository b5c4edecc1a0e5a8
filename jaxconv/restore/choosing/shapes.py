"""Whether a signal is made of lines or of steps, by which describes it more briefly.

Restorations cannot settle that: under a blur, `sparse` and `tv-hessian` predict the data equally
well where one is 14 dB closer to the scene. So the two kinds of scene are fitted themselves, with
the same three numbers for each feature, and compared by the Bayesian information criterion.
"""

import numpy as np

from jaxconv.core.host import convolved

_SAMPLES = 2**12  # Around the highest one. More would only repeat the verdict.
_FEATURES = 16  # The strongest of each kind are fitted.
_WIDTHS = 32  # In equal ratios. Between two of them a shape is matched to about 1% of its energy.


def is_made_of_steps(signals: np.ndarray, psf: np.ndarray, noise: float) -> bool:
    """For rows of light above their baseline, with noise of this standard deviation."""
    row, top = np.unravel_index(signals.argmax(), signals.shape)
    length, core = min(signals.shape[1], _SAMPLES), psf.sum() / psf.max()
    while True:
        start = np.clip(top - length // 2, 0, signals.shape[1] - length)
        signal = signals[row, start : start + length] / noise
        as_lines, as_steps = _criteria(signal, psf)
        # Where there are more features than are fitted, a box that covers several wins unfairly.
        # The widths that are tried leave up to a fiftieth of the signal's variance.
        explained = min(as_lines, as_steps) < length * (2 + signal.var() / 50)
        if explained or length < 2 * _FEATURES * core:
            return as_steps < as_lines
        length //= 2


def _criteria(signal: np.ndarray, psf: np.ndarray) -> tuple[float, float]:
    """Of lines and of steps. A fit that leaves only the noise scores about 1 a sample."""
    n = len(signal)
    distance = np.abs(np.arange(2 * n) - n)
    core = psf.sum() / psf.max()  # The PSF's equivalent width. A narrower box is a line too.
    lines = np.exp(-np.pi * (distance / np.geomspace(core / 8, n, _WIDTHS)[:, None]) ** 2)
    boxes = np.clip(np.geomspace(core * 0.8, n, _WIDTHS)[:, None] / 2 + 0.5 - distance, 0, 1)
    lines, boxes = convolved(lines, psf), convolved(boxes, psf)
    # A match of the shapes takes a blend of lines for one wide line. A match of slopes parts them.
    as_lines = min(_information_criterion(signal, lines, order) for order in (0, 1))
    return as_lines, _information_criterion(signal, boxes, 0)


def _information_criterion(signal: np.ndarray, shapes: np.ndarray, order: int) -> float:
    """Of an orthogonal matching pursuit with the shapes, at every position. The noise is 1.

    It picks the shape whose derivative of this order best matches the residual's.
    """
    n = len(signal)
    shapes = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    derivative = np.arange(n + 1.0) ** order
    spectra = np.fft.rfft(np.roll(shapes, -n, 1)).conj() * derivative
    spectra *= derivative / np.linalg.norm(spectra, axis=1, keepdims=True)
    residual, chosen, scores = signal, [np.ones(n)], []
    for count in range(1, _FEATURES + 1):
        matches = np.abs(np.fft.irfft(np.fft.rfft(residual, 2 * n) * spectra)[:, :n])
        shape, position = np.unravel_index(matches.argmax(), matches.shape)
        chosen.append(shapes[shape, n - position : 2 * n - position])
        design = np.stack(chosen, 1)
        residual = signal - design @ np.linalg.lstsq(design, signal)[0]
        scores.append(residual @ residual + 3 * count * np.log(n))
    return float(min(scores))
