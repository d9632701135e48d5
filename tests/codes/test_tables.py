import numpy as np
import pytest

from codes import tables
from tests.helpers import sionna_folder


@pytest.mark.parametrize(("graph", "entries"), [(1, 316), (2, 197)])
def test_the_base_graphs_are_sionnas(graph, entries):
    file = sionna_folder() / f"phy/fec/ldpc/codes/5G_bg{graph}.csv"
    lines = np.genfromtxt(file, delimiter=";", skip_header=2, dtype=int, filling_values=0)
    rows = np.maximum.accumulate(lines[:, 0])  # only a row's first line names it
    ours = tables._shift_table(graph)
    np.testing.assert_array_equal(ours[:, rows, lines[:, 1]].T, lines[:, 2:])
    assert np.sum(ours >= 0, axis=(1, 2)).tolist() == [entries] * 8
