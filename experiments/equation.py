"""Table 1 and Figure 1 of Satake, Sogabe, Kemmochi and Zhang, and an exact check of our proof.

python -m experiments.equation
"""

import itertools

import flint
import numpy as np
from matplotlib.figure import Figure

import jaxconv as jc
from experiments.common import PICTURES
from jaxconv.cli import main
from jaxconv.psf.names import FILTERS

PADDING = {
    0: {"mode": "constant"},
    1: {"mode": "symmetric"},
    2: {"mode": "reflect", "reflect_type": "odd"},
}


def matrix(h: np.ndarray, m: int, n: int, order: int) -> np.ndarray:
    """In integers, from numpy.pad alone. Order 0 is zero, 1 reflexive and 2 anti-reflective."""
    rows, columns = (
        np.pad(np.eye(k, dtype=int), [(1, 1), (0, 0)], **PADDING[order]) for k in (m, n)
    )
    return sum(
        h[i, j] * np.kron(rows[2 - i :][:m], columns[2 - j :][:n]) for i, j in np.ndindex(3, 3)
    )


def polynomial(h: np.ndarray, m: int, n: int, order: int = 0) -> flint.fmpz_poly:
    return flint.fmpz_mat(matrix(h, m, n, order).tolist()).charpoly()


def check_reduction(h: np.ndarray, m: int, n: int, r: int) -> None:
    """The characteristic polynomial is the product of those of the zero-boundary blocks."""
    down, across = np.outer(h.sum(1), [0, 1, 0]), np.outer([0, 1, 0], h.sum(0))
    edges = polynomial(down, m - r, 1) * polynomial(across, 1, n - r)
    corner = flint.fmpz_poly([-int(h.sum()), 1])
    assert polynomial(h, m, n, r) == polynomial(h, m - r, n - r) * edges**r * corner ** (r * r)


def check_proof(largest: int, filters: int) -> int:
    """Returns the number of identities checked."""
    emboss, sizes = FILTERS["EMB"], list(itertools.product(range(3, largest + 1), repeat=2))
    random = np.random.default_rng(0).integers(-9, 10, (filters, 3, 3))
    cases = list(itertools.product([emboss, *random], sizes, (1, 2)))
    for h, (m, n), r in cases:
        check_reduction(h, m, n, r)
    blocks = emboss, np.outer(emboss.sum(1), [0, 1, 0]), np.outer([0, 1, 0], emboss.sum(0))
    for h, (m, n) in itertools.product(blocks, sizes):
        block = matrix(h, m, n, 0)
        assert (block + block.T == 2 * np.eye(m * n)).all()
    return len(cases)


def plot_eigenvalues() -> None:
    figure = Figure((9, 3.2), layout="constrained")
    for axis, shape in zip(
        figure.subplots(1, 4, sharey=True), [(5, 5), (10, 10), (10, 20), (30, 30)], strict=True
    ):
        values = np.linalg.eigvals(np.asarray(jc.Convolution("EMB", shape).to_dense(), float))
        axis.axvline(1, color="0.5", linestyle="--")
        axis.plot(values.real, values.imag, ".", markersize=4)
        axis.set(xlim=(-0.5, 2.5), title="×".join(map(str, shape)), xlabel="real part")
    figure.axes[0].set_ylabel("imaginary part")
    figure.savefig(PICTURES / "emboss.png", dpi=100)


if __name__ == "__main__":
    main(["solvable", "--table"])
    print(f"\n{check_proof(8, 20)} characteristic polynomials factor as the proof says.")
    plot_eigenvalues()
