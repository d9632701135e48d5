"""The fixed-point decoder's tables and scratch memory. The lanes of a vector lie along the lifting size z.

A column's posteriors are stored in the rotation of the layer that wrote them last, with the first vector repeated
behind them. Any rotation of any vector is then one load, whatever z is.

A vector has one *slot* for a codeword, or two with a half each, which wastes fewer lanes where z is small.
"""

import math
from typing import NamedTuple

import numpy as np

from codes import LLR_LIMIT, LLR_STEPS
from codes.ldpc import CORE_LAYERS, PUNCTURED_COLUMNS, LdpcCode
from codes.registers import BYTE_ORDER, HALF, WIDTH
from otfs_jit import Array, empty, round_up

# These are the sizes of the largest NR code.
_Z = 384
_LAYERS = 46
_EDGES = 316
_DEGREE = 19
_COLUMNS = 68 + PUNCTURED_COLUMNS  # SionnaDecoder puts two in front, to get the LLRs of the punctured ones
_VECTORS = _Z // WIDTH
LARGEST_PAIRED = 112  # two codewords of a larger z would not fit the first-level cache


class Rule(NamedTuple):
    """The parameters of a check-node rule. A rule that overrates its messages needs a lower termination threshold."""

    message_type: type[np.int8 | np.int16]  # 8 bits mean min-star
    termination_threshold: float  # scales the soft syndrome's agreement below which decoding stops
    offset: int = 0  # a min-sum check sends x - offset - (x >> shift)
    shift: int = 15


def _record(message_type: type[np.int8 | np.int16]) -> np.dtype:
    """Return the type of the workspace. Numba compiles and passes one record faster than a dozen arrays."""
    arrays = {
        "messages": (message_type, _EDGES * _Z),  # unless the caller keeps them
        "posteriors": (np.int16, _COLUMNS * (_Z + WIDTH)),  # slot by slot, column by column
        "inputs": (np.int16, _DEGREE * _Z),  # a layer's posteriors less their old messages
        "summaries": (message_type, 3 * _Z),  # for each vector: the least input, the message to it, and to the others
        "correction_knees": (message_type, WIDTH),  # min-star's constant, for each lane's steps
        "syndrome_sums": (np.int32, 2 * WIDTH),  # each lane's sum of messages, then of their magnitudes
        "ramp": (np.int8, 2 * _Z),  # z times -1, then zeros. It also lets loading look z elements before `word`.
        "word": (np.int8, _COLUMNS * _Z + WIDTH),
        "llrs": (np.int8, _COLUMNS * _Z + WIDTH),
        "bits": (np.int8, _COLUMNS * _Z + WIDTH),
        "tie_break_bits": (np.int8, _COLUMNS * _Z),
        "checked": (np.int16, _LAYERS * _Z),  # -1 for the checks whose own parity bit is sent
        "slot_masks": (message_type, 2 * WIDTH),  # for each slot, -1 in its lanes of a message
        "reads": (np.int32, _EDGES * _VECTORS),  # layer by vector by edge: where to read within an iteration
        "tests": (np.int32, _EDGES * _VECTORS),  # the same between iterations
        "natural": (np.int32, 2 * _COLUMNS * _VECTORS),  # column by half: where to read unrotated between iterations
        "rotations": (np.int32, 2 * _COLUMNS),  # of each column: between iterations, and after the first layer
        "writes": (np.int32, _EDGES),  # where an edge's column starts
        "first": (np.int32, _LAYERS + 1),  # each layer's first edge
        "rotated": (np.int32, _LAYERS),  # the edge after each layer's last whose column is ever rotated
        "sizes": (np.int64, 4),
        "codeword": (np.int64, 2),  # in each slot
        "iteration": (np.int64, 2),
        "coarse": (np.int64, 2),  # 1 if the steps are 1/4
    }
    whole = dict.fromkeys(
        ["layers", "columns", "stride", "vectors", "slots", "apart", "offset", "shift", "idle"], np.int64
    )
    real = dict.fromkeys(["margin", "termination_threshold", "overconfident"], np.float64)
    lines = [(name, kind, round_up(count, 64 // np.dtype(kind).itemsize)) for name, (kind, count) in arrays.items()]
    return np.dtype([*lines, *whole.items(), *real.items()], align=True)


# Numba recognises the same object much faster than an equal one.
_RECORDS = {message_type: _record(message_type) for message_type in (np.int8, np.int16)}


def column_stride(code: LdpcCode) -> int:
    return round_up(code.lifting, WIDTH) + WIDTH


def message_count(code: LdpcCode, slots: int) -> int:
    return int(code.edges[1].size * round_up(slots * code.lifting, WIDTH))


def workspace(code: LdpcCode, slots: int, rule: Rule) -> Array:
    """Build the tables of a code, and scratch memory for one thread, as an array of one record."""
    first, columns, shifts = code.edges
    z = code.lifting
    step = WIDTH // slots
    stride = column_stride(code)
    checks = code.layers * code.lifting
    starts = np.arange(code.columns) * stride
    offsets = np.arange(0, z, step)
    rotation = np.zeros(code.columns, np.int64)
    relative_shifts = np.empty(columns.size, np.int64)
    for _ in range(2):  # the first round leaves the rotations that an iteration starts from
        for edge, column in enumerate(columns):
            relative_shifts[edge] = shifts[edge] - rotation[column]
            rotation[column] = shifts[edge]

    after_first = rotation.copy()
    after_first[columns[: first[1]]] = shifts[: first[1]]

    def read_positions(relative_shifts: Array) -> Array:
        layers = np.split(starts[columns] + (relative_shifts + offsets[:, None]) % z, first[1:-1], axis=1)
        return np.concatenate(layers, axis=None)

    check = (offsets[:, None] + np.arange(WIDTH) % step).ravel()
    lanes = BYTE_ORDER if rule.message_type is np.int8 else np.arange(WIDTH)
    tables = {
        "ramp": np.full(z, -1),
        "word": np.repeat([0, LLR_LIMIT], [code.info_bits, code.info_columns * z - code.info_bits]),
        "tie_break_bits": code.tie_break_bits[: code.info_bits],
        "checked": -1 * (check < code.checks[:, None]),
        "slot_masks": -1 * (lanes // step == np.arange(slots)[:, None]),
        "reads": read_positions(relative_shifts),
        "tests": read_positions(shifts - rotation[columns]),
        "natural": starts[:, None] + (np.arange(0, stride - WIDTH, HALF) - rotation[:, None]) % z,
        "rotations": np.c_[rotation, after_first] % z,
        "writes": starts[columns],
        "first": first,
        "rotated": first[1:] - (code.order >= CORE_LAYERS),
        "sizes": np.array(code.sizes),
    }
    numbers = {
        "layers": code.layers, "columns": code.columns, "stride": stride, "vectors": offsets.size, "slots": slots,
        "apart": HALF if slots == 1 else code.columns * stride, "offset": rule.offset, "shift": rule.shift,
        "idle": code.order[0] == 0,
        # The checks of a short code agree more or less by chance, and those of a low rate agree late.
        "margin": 4 / math.sqrt(checks) + 70 / checks,
        "termination_threshold": rule.termination_threshold * min(1, 2 * code.info_bits / code.length),
        # Where true LLRs leave a codeword stuck, its messages are under 1 on average.
        "overconfident": 1.2 * checks * LLR_STEPS * (1 if rule.message_type is np.int8 else 4),
    }  # fmt: skip
    work = empty((1,), _RECORDS[rule.message_type])
    work.view(np.uint8).fill(0)
    for name, table in tables.items():
        work[name][0, : table.size] = table.ravel()
    for name, number in numbers.items():
        work[name] = number
    return work
