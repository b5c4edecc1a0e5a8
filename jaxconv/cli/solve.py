"""`jaxconv solve`."""

import warnings
from typing import Any

from jaxconv.cli.filtering import FilterFlags, Operation, filter_file
from jaxconv.cli.reading_flags import ReadingFlags
from jaxconv.core.errors import InputError


def solve(
    input: str,
    /,
    *,
    flags: FilterFlags,
    least_squares: bool = False,
    reading: ReadingFlags = ReadingFlags(),  # noqa: B008
) -> None:
    """Solve F * X = B exactly, with no regularisation. --psf gives F, and X is the output.

    Args:
        input: The file that holds B.
        least_squares: If the equation is singular, write its minimum-norm least-squares solution.
    """

    def apply(A: Any, b: Any, channel: int) -> Any:
        import numpy as np

        from jaxconv.equation import exact

        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                found = exact.solve(A, b, least_squares=least_squares)
        except (InputError, UserWarning) as error:
            raise InputError(str(error).replace("least_squares=True", "--least-squares")) from error
        residual = np.linalg.norm(A(found.x) - b) / (np.linalg.norm(b) or 1)
        summary = f"route {found.route}, relative residual {residual:.1e}"
        if least_squares:
            summary += ", B is consistent" if found.consistent else ", B is not consistent"
        print(summary)
        return found.x

    filter_file(input, Operation("solve", apply, {"least_squares": least_squares}), flags, reading)
