"""The compiled layered LDPC decoder, with the lanes of a vector along the lifting size z.

Each column's posteriors are stored in the rotation of the layer that wrote them last, with the first vector
repeated behind them. Any rotation of any vector is then one load, whatever z is.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from codes import LLR_LIMIT, LLR_STEPS
from codes.ldpc import CORE_LAYERS, LdpcCode
from codes.words import Sizes, copy_bytes, depuncture, puncture
from otfs_jit.compiler import inline, kernel
from otfs_jit.lanes import Vector, any_lane, clamp, like, magnitude, maximum, minimum, select
from otfs_jit.memory import LINE_BYTES, Array, aligned, empty, line_lanes, load_for, load_line, round_up, store, zeros

CheckRule = Literal["min-star", "offset-min-sum", "normalised-min-sum"]
_MIN_STAR, _OFFSET, _NORMALISED = range(3)
_RULES = {"min-star": _MIN_STAR, "offset-min-sum": _OFFSET, "normalised-min-sum": _NORMALISED}


class _Graph(NamedTuple):
    first: Array  # each layer's first edge
    reads: Array  # (3, vectors, edges): where to read in the first iteration, in later ones, and between them
    writes: Array  # where an edge's column starts
    natural: Array  # (columns, vectors): where to read a column unrotated between iterations
    checked: Array  # (layers, padded z): -1 for the checks whose own parity bit is sent, else 0


class _Scale(NamedTuple):
    steps: int  # per unit of LLR
    message_limit: int  # low enough that no sum of messages overflows
    rule: int


class _Work(NamedTuple):
    posteriors: Array
    extrinsics: Array
    summaries: Array
    word: Array
    output: Array


class Decoder:
    """Decodes in 16-bit fixed point. `dtype=np.int8` is for the comparison in docs/performance.md."""

    def __init__(
        self, code: LdpcCode, iterations: int, rule: CheckRule = "min-star", dtype: DTypeLike = np.int16
    ) -> None:
        self._code, self._iterations, self._dtype = code, iterations, np.dtype(dtype)
        wide = self._dtype.itemsize > 1
        self._scale = _Scale(4 * LLR_STEPS, 1000, _RULES[rule]) if wide else _Scale(4, 31, _RULES[rule])
        self._padded = round_up(code.lifting, LINE_BYTES // self._dtype.itemsize)
        stride = self._padded + LINE_BYTES // self._dtype.itemsize
        self._graph = _schedule(code, self._padded, stride, self._dtype)
        self._work = _Work(
            posteriors=zeros((code.columns * stride,), dtype),
            extrinsics=zeros((int(np.diff(code.edges[0]).max()) * self._padded,), dtype),
            summaries=zeros((4 * self._padded,), dtype),
            word=zeros((code.columns * code.lifting,), np.int8),
            output=zeros((code.columns * code.lifting,), np.int8),
        )
        self._work.word[code.info_bits : code.info_columns * code.lifting] = LLR_LIMIT
        self._messages = self.new_messages(1)

    def new_messages(self, codewords: int) -> Array:
        """Room for check-to-bit messages that `decode` keeps from one call to the next."""
        return empty((codewords, self._code.edges[1].size * self._padded), self._dtype)

    def decode(
        self, llrs: Array, solved: Array, info: Array, output: Array, *,
        extrinsic: bool = False, messages: Array | None = None, resume: bool = False,
    ) -> int:  # fmt: skip
        """Decode the codewords that are not yet `solved`, and mark those that pass the parity check.

        `llrs` and `output` are flat int8 arrays that start with codewords * n values. `output` gets the
        posterior LLRs, or with `extrinsic` what the code adds to the input, which is certainty for a solved
        codeword. `info` (codewords, k) gets the bits. With `resume`, decoding goes on from `messages`.
        Returns the iterations run over all codewords.
        """
        return _decode(
            llrs, solved, info.reshape(-1), output, self._graph, self._code.sizes, self._scale, self._work,
            self._messages if messages is None else messages, self._iterations,
            extrinsic, resume,
        )  # fmt: skip


def _schedule(code: LdpcCode, padded: int, stride: int, dtype: DTypeLike) -> _Graph:
    first, columns, shifts = code.edges
    z, starts, offsets = code.lifting, np.arange(code.columns) * stride, np.arange(0, padded, stride - padded)
    rotation = np.zeros(code.columns, np.int64)
    turns = np.empty((3, 1, columns.size), np.int64)
    for iteration in range(2):
        for edge, column in enumerate(columns):
            turns[iteration, 0, edge] = shifts[edge] - rotation[column]
            rotation[column] = shifts[edge]
    turns[2] = shifts - rotation[columns]
    reads, natural = (
        starts[columns] + (turns + offsets[:, None]) % z,
        starts[:, None] + (offsets - rotation[:, None]) % z,
    )
    layer, lane = np.ogrid[: code.layers, :padded]
    checked = (lane < z) & ((layer < CORE_LAYERS) | (layer * z + lane < code.parity_sent))
    # Unsigned, which spares every look-up Numba's test for a negative index.
    tables = (table.astype(np.uint32) for table in (first, reads, starts[columns], natural))
    return _Graph._make([*tables, aligned(-1 * checked, dtype)])


@inline
def _write(posteriors: Array, start: int, i: int, value: Vector, z: int) -> None:
    """Call it with i going down, so that the repeat overwrites the last vector's lanes beyond z."""
    store(posteriors, start + i, value)
    if i == 0:
        store(posteriors, start + z, value)


@inline
def _box_plus(small: Vector, large: Vector, steps: int) -> Vector:
    """The sum-product rule for two magnitudes, with log(1 + e^-x) taken as max(0, 5/8 - x/4)."""
    knee = (5 * steps + 4) >> 3
    correction = maximum(knee - ((large - small) >> 2), 0) - maximum(knee - ((large + small) >> 2), 0)
    return maximum(small - correction, 0)


@inline
def _check_outputs(least: Vector, second: Vector, third: Vector, scale: _Scale) -> tuple[Vector, Vector]:
    """The magnitudes that a check sends to its least reliable bit, and to the others."""
    if scale.rule == _MIN_STAR:
        rest = _box_plus(second, third, scale.steps)
        return rest, _box_plus(minimum(least, rest), maximum(least, rest), scale.steps)
    if scale.rule == _OFFSET:
        offset = (2 * scale.steps + 2) // 5
        return maximum(second - offset, 0), maximum(least - offset, 0)
    return second - (second >> 2), least - (least >> 2)


@inline
def _update_layer(
    graph: _Graph, layer: int, reads: Array, scale: _Scale, work: _Work, messages: Array, fresh: bool, z: int
) -> None:
    posteriors, extrinsics, summaries = work.posteriors, work.extrinsics, work.summaries
    lanes, padded = line_lanes(posteriors), graph.checked.shape[1]
    start, stop = graph.first[layer], graph.first[layer + 1]
    zero = like(load_line(posteriors, 0), 0)
    for i in range(0, padded, lanes):
        least = second = third = zero + scale.message_limit
        signs, places = zero, reads[i // lanes]
        for edge in range(start, stop):
            value = load_line(posteriors, places[edge])
            if not fresh:
                value -= load_line(messages, edge * padded + i)
            if lanes == LINE_BYTES:
                value = clamp(value, 127 - scale.message_limit)
            store(extrinsics, (edge - start) * padded + i, value)
            signs ^= value
            size = magnitude(value)
            third = minimum(third, maximum(second, size))
            second = minimum(second, maximum(least, size))
            least = minimum(least, size)
        to_least, to_others = _check_outputs(least, second, third, scale)
        store(summaries, i, least)
        store(summaries, padded + i, select(signs < 0, zero - to_least, to_least))
        store(summaries, 2 * padded + i, select(signs < 0, zero - to_others, to_others))
    for i in range(padded - lanes, -1, -lanes):
        least = load_line(summaries, i)
        to_least, to_others = load_line(summaries, padded + i), load_line(summaries, 2 * padded + i)
        for edge in range(start, stop):
            value = load_line(extrinsics, (edge - start) * padded + i)
            message = select(magnitude(value) == least, to_least, to_others)
            message = select(value < 0, zero - message, message)
            store(messages, edge * padded + i, message)
            _write(posteriors, graph.writes[edge], i, value + message, z)


@inline
def _add_messages(graph: _Graph, posteriors: Array, extrinsics: Array, messages: Array, z: int) -> None:
    """Add kept messages to new channel LLRs. It leaves the columns rotated as an iteration does."""
    lanes, padded = line_lanes(posteriors), graph.checked.shape[1]
    for edge in range(graph.writes.size):
        for i in range(0, padded, lanes):
            value = load_line(posteriors, graph.reads[0, i // lanes, edge]) + load_line(messages, edge * padded + i)
            store(extrinsics, i, value)
        for i in range(padded - lanes, -1, -lanes):
            _write(posteriors, graph.writes[edge], i, load_line(extrinsics, i), z)


@inline
def _parity_holds(graph: _Graph, posteriors: Array) -> bool:
    (layers, padded), lanes = graph.checked.shape, line_lanes(posteriors)
    for layer in range(layers):
        for i in range(0, padded, lanes):
            signs = like(load_line(posteriors, 0), 0)
            for edge in range(graph.first[layer], graph.first[layer + 1]):
                signs ^= load_line(posteriors, graph.reads[2, i // lanes, edge])
            if any_lane((signs & load_line(graph.checked, layer * padded + i)) < 0):
                return False
    return True


@inline
def _channel_llrs(work: _Work, at: int, scale: _Scale) -> Vector:
    model = load_line(work.posteriors, 0)
    value = like(model, load_for(work.word, at, model))
    return value << 2 if scale.steps > LLR_STEPS else (value + select(value < 0, like(model, 1), 0)) >> 1


@inline
def _load_word(graph: _Graph, work: _Work, scale: _Scale, z: int) -> None:
    lanes, padded = line_lanes(work.posteriors), graph.checked.shape[1]
    for column in range(graph.natural.shape[0]):
        for i in range(padded - lanes, -1, -lanes):
            value = _channel_llrs(work, column * z + i, scale)
            _write(work.posteriors, (padded + lanes) * column, i, value, z)


@inline
def _store_word(graph: _Graph, work: _Work, scale: _Scale, z: int, columns: int, form: int) -> None:
    """Fill `work.output` with bits (form 0), posteriors (1), extrinsics (2) or certain LLRs (3)."""
    lanes = line_lanes(work.posteriors)
    for column in range(columns):
        for i in range(0, z, lanes):
            value = load_line(work.posteriors, graph.natural[column, i // lanes])
            if form == 0:
                value = select(value < 0, like(value, 1), 0)
            elif form == 3:
                value = select(value < 0, like(value, -LLR_LIMIT), LLR_LIMIT)
            else:
                if form == 2:
                    value -= _channel_llrs(work, column * z + i, scale)
                if scale.steps > LLR_STEPS:  # rounded away from zero, which keeps the sign
                    value = clamp(select(value < 0, value, value + 3) >> 2, LLR_LIMIT)
                else:
                    value = clamp(value, LLR_LIMIT // 2) << 1
            store(work.output, column * z + i, value)


@kernel
def _decode(
    llrs: Array, solved: Array, info: Array, output: Array, graph: _Graph, sizes: Sizes, scale: _Scale,
    work: _Work, kept: Array, iterations: int, extrinsic: bool, resume: bool,
) -> int:  # fmt: skip
    z, k, first_parity, length = sizes
    spent = 0
    for codeword in range(solved.size):
        if solved[codeword]:
            continue
        messages = kept[min(codeword, kept.shape[0] - 1)]
        depuncture(work.word, llrs, codeword * length, sizes)
        _load_word(graph, work, scale, z)
        if resume:
            _add_messages(graph, work.posteriors, work.extrinsics, messages, z)
        for iteration in range(iterations):
            fresh = iteration == 0 and not resume
            reads = graph.reads[0 if fresh else 1]
            for layer in range(graph.first.size - 1):
                _update_layer(graph, layer, reads, scale, work, messages, fresh, z)
            spent += 1
            solved[codeword] = _parity_holds(graph, work.posteriors)
            if solved[codeword]:
                break
        _store_word(graph, work, scale, z, first_parity // z, 0)
        copy_bytes(info, codeword * k, work.output, 0, k)
        form = (3 if solved[codeword] else 2) if extrinsic else 1
        _store_word(graph, work, scale, z, graph.natural.shape[0], form)
        puncture(work.output, output, codeword * length, sizes)
    return spent
