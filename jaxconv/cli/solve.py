"""`jaxconv solve`."""

import warnings
from typing import Any

from jaxconv.cli.filtering import filter_file
from jaxconv.cli.options import Output
from jaxconv.core.errors import InputError


def solve(
    input: str,
    /,
    *,
    psf: list[str],
    output: Output,
    boundary: str = "reflexive",
    center: str | None = None,
    least_squares: bool = False,
    axes: str | None = None,
    decimal: str | None = None,
    output_dtype: str | None = None,
    dtype: str = "auto",
    device: str = "auto",
    force: bool = False,
) -> None:
    """Solve F * X = B exactly, with no regularisation. Other options are as in deblur.

    Args:
        input: The file that holds B.
        psf: The filter F: a file, a model, or BOX, GUS, EDA, EDB, EDC, SHP or EMB.
        output: The file to write X to.
        boundary: zero, periodic, reflexive, antireflective, mirror or replicate.
        least_squares: If the equation is singular, write its minimum-norm least-squares solution.
    """
    given = dict(locals())

    def apply(A: Any, b: Any) -> Any:
        import numpy as np

        from jaxconv.equation import exact

        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                found = exact.solve(A, b, least_squares=least_squares)
        except (InputError, UserWarning) as error:
            raise InputError(str(error).replace("least_squares=True", "--least-squares")) from error
        residual = np.linalg.norm(A(found.x) - b) / (np.linalg.norm(b) or 1)
        verdict = f", B is {'' if found.consistent else 'not '}consistent" * least_squares
        print(f"route {found.method}, relative residual {residual:.1e}{verdict}")
        return found.x

    filter_file("solve", apply, given)
