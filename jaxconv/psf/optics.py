"""PSFs of telescopes and microscopes. Each sums to 1, is centred, and is differentiable."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, as_count, is_traced
from jaxconv.core.errors import InputError
from jaxconv.psf.bessel import bessels
from jaxconv.psf.diffraction import Objective, intensity, through_pinhole, unit_quadrature
from jaxconv.psf.grids import (
    Size,
    namespace,
    one_of,
    parameters,
    psf_shape,
    squared_distance,
    unit_sum,
)
from jaxconv.psf.limits import Within

_FIRST_ZERO = 3.8317060  # Of J₁.
_HALF_POWER = 1.6163399  # Where (2 J₁(v) / v)² is ½.
AIRY_RADIUS = _FIRST_ZERO / (2 * math.pi)  # In units of wavelength / NA.
_RADIAL_STEPS = 24  # Per period of the finest detail. Linear interpolation is then good to 0.1%.
_UNDERSAMPLED = (
    1.25  # Times Nyquist's step. Up to here only the faint last fifth of the band aliases.
)
_MAX_TABLE = 2**26  # Entries in the tables over rays, radii and planes.


def airy(
    radius: ArrayLike | None = None,
    size: Size = None,
    *,
    fwhm: ArrayLike | None = None,
    obstruction: ArrayLike = 0.0,
    ndim: int | None = None,
) -> Array:
    """A round aperture in focus: h ∝ (J₁(v)/v − ε J₁(εv)/v)², with v = 3.8317 |r| / radius.

    Args:
        radius: The first dark ring of the unobstructed aperture, 1.22 λ/D, in samples.
        size: The shape. By default it extends 8 · radius from the centre, which holds 98% of the
            light. It is required when a parameter is traced.
        fwhm: The unobstructed aperture's full width at half maximum, in the place of `radius`.
        obstruction: ε, the diameter of a central obstruction over the aperture's.
        ndim: The rank. By default the length of `size`, else 2.

    Returns:
        The PSF, with a sum of 1.

    >>> h = jc.psf.airy(3, 9)
    >>> print(*(f"{value:.3f}" for value in h[4, 4:] / h[4, 4]))
    1.000 0.655 0.143 0.000 0.017
    """
    name, width = one_of("airy", radius=radius, fwhm=fwhm)
    ring, hole = parameters(size, **{name: width}, obstruction=obstruction)
    if not is_traced(hole) and hole >= 1:
        raise InputError(f"obstruction is a share of the aperture, so under 1, not {obstruction}.")
    if name == "fwhm":
        ring = ring * (_FIRST_ZERO / (2 * _HALF_POWER))
    shape = psf_shape(size, lambda: 8 * ring, ndim, long_tail=True)
    v = np.sqrt(squared_distance(shape, ring)) * (_FIRST_ZERO / ring)

    def amplitude(v: Any) -> Any:
        j0, _, j2 = bessels(v)
        return j0 + j2  # It is 2 J₁(v) / v, with no division by zero.

    return unit_sum((amplitude(v) - hole**2 * amplitude(hole * v)) ** 2)


def widefield(
    na: ArrayLike,
    wavelength: ArrayLike,
    index: ArrayLike,
    spacing: ArrayLike | Sequence[ArrayLike],
    size: Size = None,
    *,
    sample_index: ArrayLike | None = None,
    depth: ArrayLike = 0.0,
    oversample: int | None = None,
) -> Array:
    """A widefield fluorescence microscope: h ∝ |I₀|² + 2|I₁|² + |I₂|², averaged over each voxel.

    The I are the vectorial diffraction integrals of Richards and Wolf, with the refraction and
    the spherical aberration of a sample whose index is not the immersion medium's. The best
    focus is in the middle plane, and z grows into the sample. Voxels over 1.25 times Nyquist's
    step draw a warning.

    Args:
        na: The numerical aperture.
        wavelength: The emission wavelength in vacuum, in µm.
        index: The refractive index of the immersion medium.
        spacing: The voxel's size in µm, as (z, y, x). With (y, x) or one number, the PSF is the
            plane in focus.
        size: The shape, as (z, y, x). By default it holds five axial zeros on each side, and the
            bright part of the cone. It is required when a parameter is traced.
        sample_index: The refractive index of the sample. By default `index`.
        depth: How far the source lies past the coverslip, in µm.
        oversample: Points per axis to average a voxel over. 1 samples its centre. By default
            enough, or with traced parameters enough for twice Nyquist's step.

    Returns:
        The PSF, with a sum of 1.

    >>> h = jc.psf.widefield(1.4, 0.52, 1.515, (0.2, 0.08, 0.08), (9, 21, 21))
    >>> print(np.unravel_index(h.argmax(), h.shape) == (4, 10, 10))
    True
    """
    sample_index = index if sample_index is None else sample_index
    *lens, emission, steps = parameters(
        size,
        na=na,
        index=index,
        sample_index=sample_index,
        depth=depth,
        wavelength=wavelength,
        spacing=spacing,
    )
    return _microscope(_Setup(Objective(*lens), steps, emission), size, oversample)


def confocal(
    na: ArrayLike,
    wavelength: ArrayLike,
    index: ArrayLike,
    spacing: ArrayLike | Sequence[ArrayLike],
    size: Size = None,
    excitation: ArrayLike | None = None,
    pinhole: ArrayLike = 1.0,
    *,
    sample_index: ArrayLike | None = None,
    depth: ArrayLike = 0.0,
    oversample: int | None = None,
) -> Array:
    """A confocal microscope: h ∝ h_excitation · (h_emission * pinhole), averaged over each voxel.

    Both factors are vectorial, as in `widefield`, and the laser is circularly polarised.

    Args:
        na: The numerical aperture.
        wavelength: The emission wavelength in vacuum, in µm.
        index: The refractive index of the immersion medium.
        spacing: The voxel's size in µm, as (z, y, x). With (y, x) or one number, the PSF is the
            plane in focus.
        size: The shape, as (z, y, x). By default it grows with the pinhole, up to that of
            `widefield`. It is required when a parameter is traced.
        excitation: The laser's wavelength, in µm. By default `wavelength`.
        pinhole: The pinhole's diameter in Airy units, of 1.22 · wavelength / na in the sample.
        sample_index: The refractive index of the sample. By default `index`.
        depth: How far the source lies past the coverslip, in µm.
        oversample: Points per axis to average a voxel over. 1 samples its centre.

    Returns:
        The PSF, with a sum of 1.

    >>> h = jc.psf.confocal(1.4, 0.52, 1.515, (0.2, 0.08, 0.08), excitation=0.488)
    >>> h.shape
    (19, 25, 25)
    """
    *lens, emission, steps, laser, hole = parameters(
        size,
        na=na,
        index=index,
        sample_index=index if sample_index is None else sample_index,
        depth=depth,
        wavelength=wavelength,
        spacing=spacing,
        excitation=wavelength if excitation is None else excitation,
        pinhole=pinhole,
    )
    return _microscope(_Setup(Objective(*lens), steps, emission, laser, hole), size, oversample)


class _Setup(NamedTuple):
    lens: Objective
    spacing: Any
    emission: Any
    excitation: Any = None  # With the pinhole, of a confocal microscope only.
    pinhole: Any = None

    @property
    def airy_radius(self) -> Any:
        return AIRY_RADIUS * self.emission / self.lens.na

    def nyquist(self) -> np.ndarray:
        """The largest (z, y, x) steps that lose nothing, unless a pinhole is nearly closed."""
        wavelength = min(w for w in (self.emission, self.excitation) if w is not None)
        lateral = wavelength / (4 * self.lens.na)
        return np.array([wavelength / (2 * self.lens.axial_aperture), lateral, lateral])

    def reach(self, planes: int) -> np.ndarray:
        """How many samples the light that matters spreads, in a stack of so many planes."""
        na, index, sample_index, depth = self.lens
        axial_zero = self.emission / self.lens.axial_aperture
        aberration = depth * abs(index / sample_index - 1) * (na / index) ** 2
        # At five axial zeros the light on the axis is under 0.5% of the peak.
        z, r = 5 * axial_zero + aberration, 8 * self.airy_radius
        if len(self.spacing) == 3:  # Rays past 55° are faint, and spread over a vast ring.
            r = max(r, z * math.tan(min(math.asin(na / index), math.radians(55))))
        if self.pinhole is None and planes:
            # With no pinhole, a thick object's haze fills the stack. Where the PSF ends short of
            # that, the haze is restored as a ghost. Past 15 zeros it costs too much.
            z = max(z, min(planes / 2 * self.spacing[0], 15 * axial_zero))
            r = max(r, z * min(math.tan(math.asin(na / index)), 1))
        if self.pinhole is not None:
            z = min(z, (2 + self.pinhole) * axial_zero + aberration)
            r = min(r, (2 + 2 * self.pinhole) * self.airy_radius + aberration / 2)
        return np.array([z, r, r])[-len(self.spacing) :] / self.spacing


def _check_optics(setup: _Setup) -> None:
    na, index, sample_index, _ = setup.lens
    for name, value in (("wavelength", setup.emission), ("excitation", setup.excitation)):
        if value is not None and not is_traced(value) and value > 50:
            raise InputError(f"{name} is in µm. For {value:g} nm, write {value / 1000:g}.")
    for name, value in (("index", index), ("sample_index", sample_index)):
        if not is_traced(value) and value < 1:
            raise InputError(f"{name} is a refractive index, so at least 1, not {value:g}.")
    if namespace(na, index) is np and na >= index:
        raise InputError(
            f"na ({na:g}) must be less than the immersion medium's index ({index:g}). "
            "That is 1 for air, 1.33 for water and 1.515 for oil."
        )


def _microscope(setup: _Setup, size: Size, oversample: int | None) -> Array:
    _check_optics(setup)
    xp = namespace(*setup.lens, *setup[1:])
    if setup.spacing.ndim == 0:
        setup = setup._replace(spacing=xp.stack([setup.spacing] * 2))
    ndim = len(setup.spacing)
    if ndim not in (2, 3):
        raise InputError(f"spacing must be (z, y, x) or (y, x), in µm, but has {ndim} values.")
    planes = size.shape[-3] if isinstance(size, Within) and len(size.shape) >= ndim == 3 else 0
    shape = psf_shape(size, lambda: setup.reach(planes), ndim, long_tail=True)
    coarseness = np.full(ndim, 2.0)  # The step, over Nyquist's.
    if xp is np:
        coarseness = setup.spacing / setup.nyquist()[-ndim:]
    points = [min(math.ceil(c) + 2, 32) for c in coarseness]
    if oversample is not None:
        points = [min(max(as_count(oversample, "oversample"), 1), 32)] * ndim
    psf = _averaged_over_voxels(setup, shape, points, coarseness)
    if xp is np and coarseness.max() > _UNDERSAMPLED:
        given, wanted = (
            " × ".join(f"{step:.3g}" for step in steps)
            for steps in (setup.spacing, setup.spacing / coarseness)
        )
        warnings.warn(
            f"The data is undersampled: its voxels are {given} µm, where these optics need at "
            f"most {wanted} µm. Finer detail cannot come back, so record with smaller steps.",
            stacklevel=3,
        )
    return unit_sum(psf)


def _averaged_over_voxels(
    setup: _Setup, shape: Shape, points: Sequence[int], coarseness: np.ndarray
) -> Any:
    xp, dtype = namespace(*setup.lens, *setup[1:]), setup.emission.dtype
    z, z_weights = np.zeros(1, dtype), np.ones(1, dtype)
    if len(shape) == 3:
        nodes, z_weights = unit_quadrature(points[0], dtype)
        planes = np.arange(shape[0], dtype=dtype) - shape[0] // 2
        z = (planes[:, None] + nodes[None] - 0.5).ravel() * setup.spacing[0]
    half = [n // 2 + 1 for n in shape[-2:]]
    dy, dx = setup.spacing[-2], setup.spacing[-1]
    r, profile = _profile(setup, z, xp.hypot(half[0] * dy, half[1] * dx), shape, coarseness)
    profile = (profile.reshape(-1, len(z_weights), len(r)) * z_weights[None, :, None]).sum(1)
    # The PSF is even in y and x, so one quadrant will do.
    rows, columns = (zip(*unit_quadrature(n, dtype), strict=True) for n in points[-2:])
    y, x = (np.arange(n, dtype=dtype) - 0.5 for n in half)
    quadrant: Any = 0
    for (v, y_weight), (u, x_weight) in itertools.product(rows, columns):
        squared = ((y + v) * dy)[:, None] ** 2 + ((x + u) * dx)[None] ** 2
        place = xp.sqrt(squared / r[1] ** 2 + 1e-20)  # The root has no gradient at zero.
        below = xp.minimum(place.astype(np.int32), len(r) - 2)
        past = (place - below.astype(dtype))[None]
        value = (1 - past) * profile[:, below] + past * profile[:, below + 1]
        quadrant = quadrant + y_weight * x_weight * value
    y_index, x_index = (np.abs(np.arange(n) - n // 2) for n in shape[-2:])
    return quadrant[:, y_index][:, :, x_index].reshape(shape)


def _profile(
    setup: _Setup, z: Any, corner: Any, shape: Shape, coarseness: np.ndarray
) -> tuple[Any, Any]:
    """Radii out to the PSF's corner, and the intensity at each z and radius."""
    lens, concrete = setup.lens, namespace(*setup.lens, *setup[1:]) is np
    # The periods of the finest detail from the centre out. They set every count below.
    periods = np.array(shape) / 4 * coarseness
    across, along = math.hypot(*periods[-2:]) + 1, periods[:-2].sum()
    pinhole = 0 if setup.pinhole is None else setup.pinhole * setup.airy_radius
    if setup.pinhole is not None:
        across += 2 * AIRY_RADIUS * (float(setup.pinhole) if concrete else 2)
    aberration = 8.0
    if concrete:
        mismatch = math.sqrt(abs(lens.index**2 - lens.sample_index**2))
        aberration = float(lens.depth * mismatch / setup.emission)
    radii = _RADIAL_STEPS * across * (1 if setup.pinhole is None else 2)
    rays = 24 + 2 * across + 5 * (along + aberration)
    widest = max(2 * rays, len(z), 0 if setup.pinhole is None else radii)
    if radii * widest > _MAX_TABLE or rays > 2**12:
        raise InputError(
            "This PSF spans too many wavelengths to compute. Check that the spacing and the depth "
            "are in µm and the pinhole in Airy units, or give a smaller size."
        )
    r = np.linspace(0, 1, int(radii), dtype=setup.emission.dtype) * (corner + pinhole)
    profile = intensity(lens, setup.emission, z, r, int(rays))
    if setup.pinhole is not None:
        lit = intensity(lens, setup.excitation, z, r, int(rays))
        profile = lit / lit.max() * through_pinhole(profile / profile.max(), r, pinhole)
    return r, profile
