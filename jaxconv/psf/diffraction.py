"""Light near the focus of a round pupil, as a function of defocus and of distance from the axis.

Every function takes NumPy values or JAX tracers, and is differentiable.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxconv.psf.bessel import bessels
from jaxconv.psf.grids import matrix_product, namespace

_FOCUS_STEPS = 256  # Planes among which the brightest is sought.


def unit_quadrature(count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes in 0..1, and their weights."""
    from scipy import special

    nodes, weights = special.roots_legendre(count)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def _root(x: Any) -> Any:
    """√max(x, 0), with a finite gradient."""
    xp = namespace(x)
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1)), 0)


class Objective(NamedTuple):
    """An objective that looks at a point `depth` µm past the coverslip."""

    na: Any
    index: Any
    sample_index: Any
    depth: Any

    @property
    def axial_aperture(self) -> Any:
        """n (1 − cos α): the wavelength over this is the first zero along the axis."""
        return self.na**2 / (self.index + _root(self.index**2 - self.na**2))


def _rays(lens: Objective, count: int) -> tuple[Any, Any]:
    """The angles of rays in the immersion medium, and their weights.

    The integrand has a kink at the critical angle, so the rays are laid out on each side of it,
    and crowd towards it. Where the aperture ends before that angle, they part at 9/10 of it.
    """
    xp = namespace(*lens)
    critical = xp.where(lens.sample_index < lens.na, lens.sample_index, 0.9 * lens.na)
    kink, edge = xp.arcsin(critical / lens.index), xp.arcsin(lens.na / lens.index)
    t, weight = unit_quadrature(count, lens.na.dtype)
    spans = -kink, edge - kink
    return (
        xp.concatenate([kink + span * t**2 for span in spans]),
        xp.concatenate([xp.abs(span) * 2 * t * weight for span in spans]),
    )


class _Pupil(NamedTuple):
    """The rays that reach the source. Wave vectors are relative to that in vacuum."""

    step: Any  # Each ray's share of the angle.
    lateral: Any
    axial: Any  # In the immersion medium.
    beyond: Any  # The axial one in the sample, which is imaginary past the critical angle.
    amplitudes: tuple[Any, Any, Any]  # Of the integrals I₀, √2 I₁ and I₂.

    @property
    def weight(self) -> Any:
        return self.step * namespace(self.axial).sqrt(self.axial) * self.lateral


def _pupil(lens: Objective, rays: int) -> _Pupil:
    xp, n, sample = namespace(*lens), lens.index, lens.sample_index
    angle, step = _rays(lens, rays)
    lateral, axial = n * xp.sin(angle), n * xp.cos(angle)
    beyond = _root(sample**2 - lateral**2) + 1j * _root(lateral**2 - sample**2)
    s_wave = 2 * axial / (axial + beyond)  # Fresnel's coefficients of transmission.
    p_wave = 2 * n * sample * axial / (sample**2 * axial + n**2 * beyond)
    amplitudes = (
        s_wave + p_wave * beyond / sample,
        math.sqrt(2) * p_wave * lateral / sample,
        s_wave - p_wave * beyond / sample,
    )
    return _Pupil(step, lateral, axial, beyond, amplitudes)


def _fitted_travel(lens: Objective, pupil: _Pupil) -> Any:
    """The defocus that best fits the phase which the source's depth adds."""
    share = namespace(*lens).where(pupil.lateral < lens.sample_index, pupil.weight, 0)
    tilt = pupil.axial - (share * pupil.axial).sum() / share.sum()
    return lens.depth * (share * tilt * pupil.beyond.real).sum() / (share * tilt**2).sum()


def travel_to_focus(lens: Objective, wavelength: Any, rays: int) -> Any:
    """How far the objective moves from a source on the coverslip to see this one at its brightest.

    That lies between the paraxial focus and the defocus that fits best. Under a strong aberration
    the steepest rays draw the fit many planes away from the peak.
    """
    xp, pupil = namespace(*lens, wavelength), _pupil(lens, rays)
    places = np.linspace(0, 1, _FOCUS_STEPS, dtype=lens.na.dtype)
    margin = wavelength / lens.axial_aperture

    def brightest(depth: Any, one: Any, other: Any) -> Any:
        z = xp.minimum(one, other) - margin + places * (xp.abs(one - other) + 2 * margin)
        path = depth * pupil.beyond[None] - z[:, None] * pupil.axial[None]
        waves = (pupil.weight * pupil.amplitudes[0])[None] * xp.exp(
            2j * math.pi / wavelength * path
        )
        on_axis = waves.sum(1).real ** 2 + waves.sum(1).imag ** 2
        near_peak = (on_axis / on_axis.max()) ** 16  # A smooth stand-in for the maximum.
        return (near_peak * z).sum() / near_peak.sum()

    paraxial, zero = lens.depth * lens.index / lens.sample_index, 0 * lens.depth
    return brightest(lens.depth, paraxial, _fitted_travel(lens, pupil)) - brightest(
        zero, zero, zero
    )


def intensity(lens: Objective, wavelength: Any, z: Any, r: Any, rays: int) -> Any:
    """|I₀|² + 2|I₁|² + |I₂|² of Richards and Wolf, through one interface, at each z and r.

    It is both the image of a freely turning dipole and the focus of circularly polarised light.
    z is the objective's travel from a focus on the coverslip, positive into the sample.
    """
    xp, pupil = namespace(*lens, wavelength, z, r), _pupil(lens, rays)
    wavenumber = 2 * math.pi / wavelength
    path = lens.depth * pupil.beyond[None] - z[:, None] * pupil.axial[None]
    waves = pupil.weight[None] * xp.exp(1j * wavenumber * path)
    total = 0
    for amplitude, rings in zip(
        pupil.amplitudes, bessels(wavenumber * pupil.lateral[:, None] * r[None]), strict=True
    ):
        field = waves * amplitude[None]
        total += matrix_product(field.real, rings) ** 2 + matrix_product(field.imag, rings) ** 2
    return total


def plane_flux(lens: Objective, wavelength: Any, rays: int) -> Any:
    """The integral of `intensity` over a whole plane, by Parseval. It is the same at every z."""
    xp, pupil, wavenumber = (
        namespace(*lens, wavelength),
        _pupil(lens, rays),
        2 * math.pi / wavelength,
    )
    power = sum(a.real**2 + a.imag**2 for a in pupil.amplitudes)
    fading = xp.exp(-2 * wavenumber * lens.depth * pupil.beyond.imag)
    return 2 * math.pi / wavenumber**2 * (pupil.step * pupil.lateral * power * fading).sum()


def through_pinhole(profile: Any, r: Any, radius: Any) -> Any:
    """Convolve radial profiles, sampled at the even steps `r` from 0, with a disk."""
    xp = namespace(profile, r, radius)
    ring, centre = (r + r[1] / 2)[:, None], r[None]
    # The area that a disk on the axis, out to each ring, shares with the pinhole at each centre.
    chord = _root(((ring + radius) ** 2 - centre**2) * (centre**2 - (ring - radius) ** 2))
    shared = (
        ring**2 * xp.arctan2(chord, centre**2 + ring**2 - radius**2)
        + radius**2 * xp.arctan2(chord, centre**2 + radius**2 - ring**2)
        - chord / 2
    )
    shared = xp.where(
        centre <= xp.abs(ring - radius), math.pi * xp.minimum(ring, radius) ** 2, shared
    )
    return matrix_product(profile, xp.maximum(xp.diff(shared, axis=0, prepend=0 * shared[:1]), 0))
