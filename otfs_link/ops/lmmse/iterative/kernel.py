"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952) for (G^H G + diag(loading)) x = G^H r.

    G = sum over k of diag(u_k) C_k            each tap is a sum of K polynomials u_k of time; C_k is a convolution
    M = sum over j of diag(w_j) B_j diag(w_j)  the preconditioner: B_j inverts the channel under the window w_j

Vectors are planes (transmit, P, 2, lanes) of a *group* of blocks: 16 that are solved each by itself, or all of a frame
if each reaches into the next. Their last rows take the prefix, which a cyclic convolution then puts before row 0.
"""

from typing import NamedTuple

from otfs_jit import LANES, Array, get, inline, kernel, load, put, store
from otfs_jit.lanes import Vector, conj, mac, maximum, msub, power, real, splat, total
from otfs_link.ops.fft.columns import LanePlan
from otfs_link.ops.fft.filter_bank import analyse, mix, synthesise, transfer_functions
from otfs_link.ops.lmmse.iterative.quasi_static import Nodes, QuasiStatic, invert_at_nodes

_TINY = 1e-30


class Block(NamedTuple):
    """The tables that all frames of one geometry share."""

    plan: LanePlan
    polynomials: Array  # (K, P), zero beyond the received rows
    sent: Array  # (1, P): 1 in the rows of the unknowns and of their prefix
    windows: Array  # (J, P), zero beyond the unknowns
    nodes: Nodes
    factors: Array  # complex (prefix, N): the factor on each sample that precedes a block
    shift: int  # 1 if the prefix is the end of the previous block, and 0 if of its own
    rows: int  # of the unknowns
    tail: int  # rows after them, which only the last block receives


class Work(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    product: Array  # the matrix times the direction, and then M times the residual
    received: Array  # planes (receive, P, 2, 16)
    inputs: Array  # banks
    outputs: Array
    spectra: Array  # a bank for each 16 blocks of the group
    inverses: Array  # the same
    loading: Array  # (columns of the group, transmit, 16)
    quasi_static: QuasiStatic


@inline
def _move_prefix(vector: Array, first: int, block: Block, adjoint: bool) -> None:
    """Copy the blocks' last rows into the prefix; or the adjoint, which adds the prefix to them."""
    count, blocks = block.factors.shape
    for own in vector:
        for i in range(count):
            prefix = own[len(own) - count + i]
            source = own[block.rows - count + i]
            for n in range(min(own.shape[2], blocks - first)):
                before = n - block.shift if n >= block.shift else blocks - 1
                factor = block.factors[i, first + n]
                if adjoint:
                    value = complex(prefix[0, n], prefix[1, n]) * factor.conjugate()
                    source[0, before] += value.real
                    source[1, before] += value.imag
                else:
                    value = complex(source[0, before], source[1, before]) * factor
                    prefix[0, n] = value.real
                    prefix[1, n] = value.imag


@inline
def _matched_filter(received: Array, at: int, order: int, block: Block, work: Work, out: Array, column: int) -> None:
    """Apply the matched filter G^H to the 16 blocks from lane `at` on."""
    inputs = work.outputs[: order * len(received)]
    outputs = work.inputs[: len(out)]
    analyse(received, at, block.polynomials[:order], inputs, block.plan)
    mix(work.spectra[column // LANES], inputs, outputs, True, block.plan)
    synthesise(outputs, block.sent, out[:0], out, column)


@kernel
def _apply_gram(first: int, order: int, block: Block, work: Work) -> None:
    """Set product = G^H G direction, for the blocks from the `first` on, with `order` polynomials of time."""
    received = work.received
    inputs = work.inputs[: len(work.x)]
    outputs = work.outputs[: order * len(received)]
    _move_prefix(work.direction, first, block, False)
    for column in range(0, work.x.shape[3], LANES):
        analyse(work.direction, column, block.sent, inputs, block.plan)
        mix(work.spectra[column // LANES], inputs, outputs, False, block.plan)
        synthesise(outputs, block.polynomials[:order], received[:0], received, 0)
        for own in received:  # Only the last block receives the tail's rows.
            for m in range(block.rows, block.rows + block.tail):
                for n in range(min(LANES, block.factors.shape[1] - 1 - column)):
                    own[m, 0, n] = own[m, 1, n] = 0.0
        _matched_filter(received, 0, order, block, work, work.product, column)
    _move_prefix(work.product, first, block, True)


@kernel
def _precondition(block: Block, work: Work) -> None:
    """Set product = M residual."""
    transmit = len(work.x)
    for column in range(0, work.x.shape[3], LANES):
        analyse(work.residual, column, block.windows, work.inputs, block.plan)
        for at in range(0, len(block.windows) * transmit, transmit):
            inverses = work.inverses[column // LANES][at * transmit :]
            mix(inverses, work.inputs[at : at + transmit], work.outputs[at : at + transmit], False, block.plan)
        synthesise(work.outputs, block.windows, work.x[:0], work.product, column)


@inline
def _summed_over_coupled_blocks(sums: Vector, block: Block) -> Vector:
    return splat(total(sums)) if block.shift else sums


@inline
def _add_loading(block: Block, work: Work) -> Vector:
    """Add loading * direction to the product, and return the inner product of the direction and the product."""
    transmit, length, _, lanes = work.x.shape
    curvature = splat(0.0)
    for t in range(transmit):
        for column in range(0, lanes, LANES):
            loading = load(work.loading, column * transmit + t * LANES)
            for m in range(t * length, t * length + block.rows):
                direction = get(work.direction, m, column)
                product = mac(get(work.product, m, column), direction, loading)
                put(work.product, m, column, product)
                curvature += real(conj(direction) * product)
    return _summed_over_coupled_blocks(curvature, block)


@inline
def _advance(step: Vector, is_first: bool, block: Block, work: Work) -> Vector:
    """Set x += step * direction and residual -= step * product, and return |x|^2."""
    transmit, length, _, lanes = work.x.shape
    energy = splat(0.0)
    for start in range(0, transmit * length, length):
        for m in range(start, start + block.rows):
            for column in range(0, lanes, LANES):
                x = mac(splat(0j) if is_first else get(work.x, m, column), get(work.direction, m, column), step)
                put(work.x, m, column, x)
                put(work.residual, m, column, msub(get(work.residual, m, column), get(work.product, m, column), step))
                energy += power(x)
    return _summed_over_coupled_blocks(energy, block)


@inline
def _residual_norms(block: Block, work: Work) -> tuple[Vector, Vector]:
    """Return residual^H z and |z|^2, where z = M residual lies in the product."""
    transmit, length, _, lanes = work.x.shape
    inner = energy = splat(0.0)
    for start in range(0, transmit * length, length):
        for m in range(start, start + block.rows):
            for column in range(0, lanes, LANES):
                z = get(work.product, m, column)
                inner += real(conj(get(work.residual, m, column)) * z)
                energy += power(z)
    return _summed_over_coupled_blocks(inner, block), _summed_over_coupled_blocks(energy, block)


@inline
def _new_direction(beta: Vector, is_first: bool, block: Block, work: Work) -> None:
    """Set direction = product + beta * direction."""
    transmit, length, _, lanes = work.x.shape
    for start in range(0, transmit * length, length):
        for m in range(start, start + block.rows):
            for column in range(0, lanes, LANES):
                z = get(work.product, m, column)
                put(work.direction, m, column, z if is_first else mac(z, get(work.direction, m, column), beta))


@kernel
def _prepare(impulses: Array, order: int, loading: Array, first: int, block: Block, work: Work, mmse: Array) -> None:
    """Compute the group's transfer functions, its preconditioner and its `mmse` (transmit, Q, width)."""
    receive, transmit = impulses.shape[:2]
    for index in range(len(work.loading)):
        column = first + index * LANES
        spectra = work.spectra[index][: order * receive * transmit]
        for t in range(transmit):
            store(work.loading, (index * transmit + t) * LANES, load(loading, t * loading.shape[1] + column))
        transfer_functions(impulses, order, column, spectra, block.plan)
        quasi_static = QuasiStatic(
            work.inverses[index], work.quasi_static.mmse, work.quasi_static.information, work.quasi_static.matrices
        )
        invert_at_nodes(spectra, block.nodes, order, work.loading[index], quasi_static)
        for row in range(transmit * mmse.shape[1]):
            store(mmse, row * mmse.shape[2] + column, load(quasi_static.mmse, row * LANES))


@kernel
def _iterate(first: int, order: int, allowed: float, most_steps: int, block: Block, work: Work, out: Array) -> bool:
    """Iterate from x = 0 until |M residual|^2, which estimates the error, is within the `allowed` share of |x|^2."""
    _precondition(block, work)
    _new_direction(splat(0.0), True, block, work)
    inner, _ = _residual_norms(block, work)
    for steps in range(1, most_steps + 1):
        _apply_gram(first, order, block, work)
        step = inner / maximum(_add_loading(block, work), _TINY)
        energy = _advance(step, steps == 1, block, work)
        _precondition(block, work)
        last = inner
        inner, error = _residual_norms(block, work)
        _new_direction(inner / maximum(last, _TINY), False, block, work)
        if total(error / maximum(energy, _TINY)) <= allowed:
            for t in range(len(out)):  # one more step, as long as the last, costs no product
                for m in range(block.rows):
                    for column in range(0, work.x.shape[3], LANES):
                        x = mac(get(work.x[t], m, column), get(work.direction[t], m, column), step)
                        put(out[t], m, first + column, x)
            return True
    return False


@kernel
def solve(
    received: Array, impulses: Array, orders: Array, loading: Array, tolerances: Array, most_steps: int,
    block: Block, work: Work, out: Array, mmse: Array, is_solved: Array,
) -> None:  # fmt: skip
    """Filter the frames whose `orders` are not 0, and mark in `is_solved` those that converge within `most_steps`."""
    lanes = work.x.shape[3]
    blocks = block.factors.shape[1]
    for frame in range(len(out)):
        order = orders[frame]
        if not order:
            continue
        for first in range(0, blocks, lanes):
            _prepare(impulses[frame], order, loading[frame], first, block, work, mmse[frame])
            for column in range(0, lanes, LANES):
                _matched_filter(received[frame], first + column, order, block, work, work.residual, column)
            _move_prefix(work.residual, first, block, True)
            own = mmse[frame, :, :, first : min(first + lanes, blocks)]
            allowed = tolerances[frame] * own.sum() / own.size * (LANES if block.shift else own.shape[2])
            is_solved[frame] = _iterate(first, order, allowed, most_steps, block, work, out[frame])
            if not is_solved[frame]:
                break
