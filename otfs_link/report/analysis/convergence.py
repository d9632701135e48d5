"""How fast the linear Rake iterations converge, by Thaj and Viterbo's (68), (70) and (74)."""

import numpy as np
from scipy import linalg

from otfs_jit import Array, running_on
from otfs_link.base.checks import one_of
from otfs_link.ops.grid import Grid
from otfs_link.phy.channel.realisation import Realisation
from otfs_link.report.analysis.matrices import channel_matrix

_MOST_ROWS = 2048


@running_on(None)
def spectral_radius(paths: Realisation, grid: Grid, method: str = "gauss-seidel", relaxation: float = 1.0) -> Array:
    """The spectral radius of each block's iteration matrix, (N,). Below 1, the iteration converges.

    With R = G^H G = D + L + L^H over the data columns and w the `relaxation`, the matrix is I - w Q^-1 R, where
    Q is D for "jacobi" and D + w L for "sor". "gauss-seidel" is "sor" with w = 1.
    """
    one_of("method", method, ("jacobi", "gauss-seidel", "sor"))
    if not 0 < relaxation < 2:
        raise ValueError(f"relaxation must lie between 0 and 2, not {relaxation!r}")
    if method == "gauss-seidel" and relaxation != 1:
        raise ValueError('a relaxation other than 1 needs method="sor"')
    if (rows := grid.data_rows) > _MOST_ROWS:
        raise ValueError(f"the grid must have at most {_MOST_ROWS} data rows for dense eigenvalues, not {rows}")
    whole = channel_matrix(paths, grid, "time")
    radii = []
    for start in range(0, grid.samples, grid.delay_bins):
        block = whole[start : start + grid.delay_bins, start : start + rows]
        gram = (block.conj().T @ block).toarray()
        diagonal = np.where(gram.diagonal() == 0, 1, gram.diagonal())  # A sample that is lost stays as it is.
        split = np.diag(diagonal) + (0 if method == "jacobi" else relaxation * np.tril(gram, -1))
        iteration = np.eye(rows) - relaxation * linalg.solve_triangular(split, gram, lower=True)
        radii.append(np.abs(linalg.eigvals(iteration)).max())
    return np.array(radii)
