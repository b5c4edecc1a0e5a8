"""`jaxconv blur`."""

from typing import Any

from jaxconv.cli.filtering import filter_file
from jaxconv.cli.options import Output


def blur(
    input: str,
    /,
    *,
    psf: list[str],
    output: Output,
    boundary: str = "reflexive",
    center: str | None = None,
    noise: float = 0.0,
    seed: int = 0,
    axes: str | None = None,
    decimal: str | None = None,
    output_dtype: str | None = None,
    dtype: str = "auto",
    device: str = "auto",
    force: bool = False,
) -> None:
    """Convolve a file with a PSF or a filter, used as given. Other options are as in deblur.

    Args:
        input: The file to blur.
        psf: A file, a model such as disk:radius=3, or a filter such as EMB.
        output: The file to write.
        boundary: zero, periodic, reflexive, antireflective, mirror or replicate.
        noise: Add Gaussian noise of this norm, relative to the blurred data's.
        seed: The seed of the noise.
    """
    given = dict(locals())

    def apply(A: Any, x: Any) -> Any:
        import numpy as np

        from jaxconv.core.arrays import check_finite
        from jaxconv.sweeps.problems import add_noise

        check_finite(x, input, "Replace them: a convolution would spread them.")
        return add_noise(np.asarray(A(x)), noise, seed, "gaussian")

    filter_file("blur", apply, given)
