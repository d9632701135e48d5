"""The quasi-static approximation: at each of a few times t_q of a block, the channel is a matrix H_q(f).

A long block of a slow channel has the eigenvalues of those matrices (Szego's theorem; Kozek and Molisch, 1998). With
A_q(f) = H_q^H H_q + diag(loading), and means over f:

    mmse(t_q) = mean of loading diag(A_q^-1),   information(t_q) = mean of log det(A_q / loading)

The preconditioner of window j is the inverse of the sum over q of shares[j, q] A_q(f).
"""

from typing import NamedTuple

from otfs_jit import LANES, Array, get, inline, kernel, load, put, store
from otfs_jit.lanes import Vector, conj, log, mac, msub, pair, real, splat
from otfs_link.ops.fft.columns import LanePlan
from otfs_link.ops.fft.filter_bank import transfer_functions


class Nodes(NamedTuple):
    """The Q times t_q, which are the nodes of a Gauss-Legendre rule over the block."""

    values: Array  # (Q, K): each polynomial at each time, times P
    shares: Array  # (J, Q), whose rows add up to 1
    length: int  # P


class QuasiStatic(NamedTuple):
    """The results of the quasi-static approximation for 16 blocks."""

    inverses: Array  # a `lane_scratch` of J matrices for `mix`, over P; empty if only the information is wanted
    mmse: Array  # (transmit, Q, 16)
    information: Array  # (Q, 16), in nats
    matrices: Array  # scratch planes: Q + 1 matrices, and a row


@inline
def _fill_gram(spectra: Array, f: int, nodes: Nodes, q: int, order: int, transmit: int, matrices: Array) -> None:
    """Add H_q^H H_q to matrix q."""
    receive = len(spectra) // (order * transmit)
    row = len(matrices) - transmit
    for r in range(receive):
        for t in range(transmit):
            h = splat(0j)
            for k in range(order):
                at = ((k * receive + r) * transmit + t) * spectra.shape[1] + f
                h = mac(h, get(spectra, at, 0), nodes.values[q, k])
            put(matrices, row + t, 0, h)
        for t in range(transmit):
            for u in range(transmit):
                at = (q * transmit + t) * transmit + u
                entry = mac(get(matrices, at, 0), conj(get(matrices, row + t, 0)), get(matrices, row + u, 0))
                put(matrices, at, 0, entry)


@inline
def _invert(matrices: Array, first: int, size: int, loading: Array) -> Vector:
    """Invert a positive definite matrix in place, by Gauss-Jordan without pivoting. Return det(matrix / loading)."""
    determinant = splat(1.0)
    for i in range(size):
        own = first + i * size
        pivot = real(get(matrices, own + i, 0))
        determinant *= pivot / load(loading, i * LANES)
        inverse = 1.0 / pivot
        for j in range(size):
            put(matrices, own + j, 0, pair(inverse, splat(0.0)) if j == i else get(matrices, own + j, 0) * inverse)
        for other in range(first, first + size * size, size):
            if other != own:
                factor = get(matrices, other + i, 0)
                put(matrices, other + i, 0, 0j)
                for j in range(size):
                    put(matrices, other + j, 0, msub(get(matrices, other + j, 0), factor, get(matrices, own + j, 0)))
    return determinant


@inline
def _invert_at_nodes(spectra: Array, nodes: Nodes, order: int, loading: Array, transmit: int, out: QuasiStatic) -> None:
    matrices = out.matrices
    count = len(nodes.values)
    square = transmit * transmit
    mean = 1 / nodes.length
    for f in range(nodes.length):
        for q in range(count):
            for at in range(square):
                diagonal = splat(0.0) if at % (transmit + 1) else load(loading, at // transmit * LANES)
                put(matrices, q * square + at, 0, pair(diagonal, splat(0.0)))
            _fill_gram(spectra, f, nodes, q, order, transmit, matrices)
        for j in range(len(out.inverses) // square):
            for at in range(square):
                entry = splat(0j)
                for q in range(count):
                    entry = mac(entry, get(matrices, q * square + at, 0), nodes.shares[j, q])
                put(matrices, count * square + at, 0, entry)
            _invert(matrices, count * square, transmit, loading)
            for at in range(square):
                to = (j * square + at) * out.inverses.shape[1] + f
                put(out.inverses, to, 0, get(matrices, count * square + at, 0) * mean)
        for q in range(count):
            if not len(out.inverses):
                nats = log(_invert(matrices, q * square, transmit, loading))
                store(out.information, q * LANES, mac(load(out.information, q * LANES), nats, mean))
                continue
            _invert(matrices, q * square, transmit, loading)
            for t in range(transmit):
                error = real(get(matrices, q * square + t * (transmit + 1), 0)) * load(loading, t * LANES)
                at = (t * count + q) * LANES
                store(out.mmse, at, mac(load(out.mmse, at), error, mean))


@kernel
def invert_at_nodes(spectra: Array, nodes: Nodes, order: int, loading: Array, out: QuasiStatic) -> None:
    """Invert A_q(f) at every node and frequency, which gives the preconditioner and the MMSE, or the information.

    `spectra` are the `transfer_functions` of `order` polynomials, and `loading` is (transmit, 16).
    """
    out.mmse[:] = 0.0
    out.information[:] = 0.0
    if len(loading) == 1:  # constants let the compiler unroll the loops over the layers
        _invert_at_nodes(spectra, nodes, order, loading, 1, out)
    elif len(loading) == 2:
        _invert_at_nodes(spectra, nodes, order, loading, 2, out)
    else:
        _invert_at_nodes(spectra, nodes, order, loading, len(loading), out)


@kernel
def information(
    impulses: Array, orders: Array, loading: Array, nodes: Nodes, plan: LanePlan, spectra: Array,
    quasi_static: QuasiStatic, nats: Array,
) -> None:  # fmt: skip
    """Write the mutual information at each node to `nats` (frames, Q, width). Frames of order 0 are skipped."""
    frames, count, width = nats.shape
    for frame in range(frames):
        order = orders[frame]
        if not order:
            continue
        own = spectra[: order * impulses.shape[1] * impulses.shape[2]]
        for column in range(0, width, LANES):
            transfer_functions(impulses[frame], order, column, own, plan)
            invert_at_nodes(own, nodes, order, loading[frame], quasi_static)
            for q in range(count):
                store(nats, (frame * count + q) * width + column, load(quasi_static.information, q * LANES))
