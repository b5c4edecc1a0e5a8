"""Whether `deblur` may take the learned prior unasked: on photographs, and never on measurements.

The prior may draw detail that the data does not hold. So a file needs a sign of a photograph, and
any one sign of a measurement rules it out, though that costs some photographs about 1 dB.
"""

import numpy as np

from jaxconv.restore.choosing.content import Relation
from jaxconv.restore.choosing.request import Asked
from jaxconv.restore.recording.inspection import Hints, Inspection, clipped_share
from jaxconv.restore.recording.stack import Stack
from jaxconv.restore.settings import Sample

WHY = (
    "method: learned suits a photograph, and nothing marks this as a measurement. It may draw "
    "detail that the data does not hold: to measure, use --method tv-hessian"
)
_FEWEST_PHOTONS = 5000  # At the peak. A camera's pixel collects more, and most microscopes' fewer.
_LEAST_SIDE = 80  # Smaller pictures are mostly rim, where it gains least.
_MOST_CLIPPED = 2e-3  # Of the samples. Around larger highlights total variation does better.
_LAMPS = 20  # Times the median light. By day the brightest things stay under 10.


def reason_against(
    stack: Stack,
    inspection: Inspection,
    sample: Sample,
    colours: Relation,
    hints: Hints,
    asked: Asked,
    psf_estimated: bool,
) -> str | None:
    """Why the learned prior does not suit this picture. None if it does."""
    if sign := _sign_of_measurement(stack, inspection, colours, hints):
        return sign
    if asked.iterations or not set(asked.boundary or ()) <= {"periodic", "unknown"}:
        return "it takes no count of steps, and is slow unless the edges are periodic or unknown"
    if sample.is_blank or min(sample.shape) < _LEAST_SIDE:
        return "the picture is too small or too flat for it"
    if sample.psf.size == 1:
        return "there is no blur to undo"
    if sample.psf.min() < -0.05 * sample.psf.max():
        return "a PSF with negative lobes is no camera's"
    if psf_estimated and np.quantile(sample.windows, 0.999) > _LAMPS * np.median(sample.windows):
        return "under an estimated PSF it rings around lamps in the dark"
    # Under an estimated PSF, total variation rings more than the highlights cost.
    if not psf_estimated and clipped_share(inspection.pieces) > _MOST_CLIPPED:
        return "it does worse around clipped highlights"
    return None


def _sign_of_measurement(
    stack: Stack, inspection: Inspection, colours: Relation, hints: Hints
) -> str | None:
    given, arrays, model = hints.overrides, stack.arrays, inspection.model
    if hints.from_instrument:
        return "the file is an instrument's"
    if not (hints.may_be_photograph or model.tone):
        return "nothing marks the file as a photograph"
    calibration = [isinstance(v, float) for v in (given.gain, given.read_noise, given.background)]
    calibration += [a is not None for a in (arrays.variance, arrays.weights, arrays.background)]
    if any(calibration):
        return "data with a calibration is a measurement"
    if inspection.on_empty_ground:
        return "bright things on an empty ground may be a measurement"
    if colours == "unrelated" or (hints.colour_position is None and len(stack.items()) > 1):
        return "planes that are not the colours of one picture may be a measurement"
    if colours == "alike" or model.tone:
        return None
    wide_integers = arrays.data.dtype.kind in "iu" and arrays.data.dtype.itemsize > 1
    peak = max(float(piece.light.max()) for piece in inspection.pieces)
    few_photons = model.noise is not None and model.noise.photons(peak) < _FEWEST_PHOTONS
    return "grey counts are taken for a measurement" if wide_integers or few_photons else None
