"""How `deblur` picks the boundary, the floor and the parameter from the data alone."""

import numpy as np

from jaxconv.restore.drivers import driver_for
from jaxconv.restore.drivers.base import USUAL_LAM
from jaxconv.restore.inspection import Inspection
from jaxconv.restore.request import Asked
from jaxconv.restore.settings import Report, Sample, Settings


def choose(
    inspection: Inspection, sample: Sample, asked: Asked, settings: Settings, report: Report
) -> Settings:
    """Complete settings that hold only the method."""
    driver, counted = driver_for(settings.method), settings.method.parameter == "iterations"
    settings = settings.changed(
        boundary=asked.boundary or ("reflexive",) * len(sample.shape),
        lam=asked.lam,
        iterations=asked.iterations,
        contrast=float(sample.windows.std()) + 1e-3 * sample.span,
        curve=inspection.model.noise,
        has_sky=inspection.has_sky,
    )
    is_open = asked.iterations is None if counted else asked.lam is None
    if sample.is_blank or (sample.psf.size == 1 and asked.lam == 0):
        settings = (
            _with_floor(inspection, sample, asked, settings) if asked.nonnegative else settings
        )
        if not is_open:
            return settings
        why = f"{'iterations' if counted else 'λ'}: the data is too small or too flat to choose by"
        return settings.changed(why, lam=None if counted else USUAL_LAM)
    correlated = sample.spectra.correlated_noise is not None
    settings = settings.changed(noise=sample.spectra.noise_std * sample.span, correlated=correlated)
    if correlated and (curve := settings.curve):  # The curve saw only the finest of the noise.
        seen = float(curve.variance(sample.windows).mean())
        settings = settings.changed(
            curve=curve.times(max(settings.noise**2 / seen, 1) if seen else 1)
        )
    if asked.boundary is None:
        settings = driver.choose_boundary(sample, settings)
    if driver.can_be_positive and asked.nonnegative is not False:
        settings = _with_floor(inspection, sample, asked, settings)
    return driver.choose_parameter(sample, settings, report) if is_open else settings


def _with_floor(
    inspection: Inspection, sample: Sample, asked: Asked, settings: Settings
) -> Settings:
    if inspection.has_sky:
        return settings.changed("x ≥ background: light can only add to it", floor=0.0)
    # Zero light, in the terms of a piece, from which a pedestal may have been taken.
    pedestal = inspection.findings.get("pedestal")
    zero = -pedestal.value / inspection.model.scale if pedestal else 0.0
    if asked.nonnegative or not driver_for(settings.method).can_be_signed:
        return settings.changed(floor=zero)
    light, noise = sample.windows - zero, settings.noise
    lowest, low = np.quantile(light, [0.001, 0.1])
    if light.min() >= 0 or (lowest > -3.5 * noise and low > -1.5 * noise and light.mean() > noise):
        return settings.changed(
            "x ≥ 0: the data goes below zero by no more than its noise", floor=zero
        )
    return settings
