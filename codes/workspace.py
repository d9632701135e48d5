"""The fixed-point decoder's tables and scratch memory. The lanes of a vector lie along the lifting size z.

A column's posteriors are stored in the rotation of the layer that wrote them last, with the first vector repeated
behind them. Any rotation of any vector is then one load, whatever z is.

A vector has one *slot* for a codeword, or two with a half each, which wastes fewer lanes where z is small.
"""

import numpy as np

from codes import LLR_LIMIT
from codes.check_rules import Rule
from codes.ldpc import CORE_LAYERS, PUNCTURED_COLUMNS, LdpcCode
from codes.registers import BYTE_ORDER, HALF, WIDTH
from otfs_jit import Array, round_up, zeros

# These are the sizes of the largest NR code.
_Z = 384
_LAYERS = 46
_EDGES = 316
_DEGREE = 19
_COLUMNS = 68 + PUNCTURED_COLUMNS  # SionnaDecoder puts two in front, to get the LLRs of the punctured ones.
_VECTORS = _Z // WIDTH
LARGEST_PAIRED = 112  # Two codewords of a larger z would not fit the first-level cache.


def _record(message_type: type[np.int8 | np.int16]) -> np.dtype:
    """Return the type of the workspace. Numba compiles and passes one record faster than a dozen arrays.

    `apart` is the distance between the two halves of a vector of posteriors. `idle` says that the first layer reads
    both punctured columns.
    """
    arrays = {
        "messages": (message_type, _EDGES * _Z),  # They are used unless the caller keeps its own.
        "posteriors": (np.int16, _COLUMNS * (_Z + WIDTH)),  # They lie slot by slot, and column by column.
        "inputs": (np.int16, _DEGREE * _Z),  # These are a layer's posteriors less their old messages.
        # Each vector of checks has its least input, the message to that bit, and the message to the others.
        "summaries": (message_type, 3 * _Z),
        "correction_knees": (message_type, WIDTH),  # Min-star's constant depends on each lane's steps.
        "syndrome_sums": (np.int32, 2 * WIDTH),  # Each lane sums its messages, and then their magnitudes.
        "ramp": (np.int8, 2 * _Z),  # It is z times -1, then zeros. It also lets loading look z elements before `word`.
        "word": (np.int8, _COLUMNS * _Z + WIDTH),  # These are the input LLRs of a full word.
        "llrs": (np.int8, _COLUMNS * _Z + WIDTH),  # These are its output LLRs.
        "bits": (np.int8, _COLUMNS * _Z + WIDTH),
        "tie_break_bits": (np.int8, _COLUMNS * _Z),
        "checked": (np.int16, _LAYERS * _Z),  # It is -1 for the checks whose own parity bit is sent.
        "slot_masks": (message_type, 2 * WIDTH),  # Each slot's mask is -1 in its lanes of a message.
        "reads": (np.int32, _EDGES * _VECTORS),  # An iteration reads posteriors here, by layer, vector and edge.
        "tests": (np.int32, _EDGES * _VECTORS),  # The parity test reads them here, between iterations.
        "natural": (np.int32, 2 * _COLUMNS * _VECTORS),  # The output reads them here, unrotated, by column and half.
        "rotations": (np.int32, 2 * _COLUMNS),  # A column has one between iterations, and one after the first layer.
        "writes": (np.int32, _EDGES),  # Each edge's column starts here.
        "first": (np.int32, _LAYERS + 1),  # These are the layers' first edges.
        "rotated": (np.int32, _LAYERS),  # A layer's edges before this one have columns that are ever rotated.
        "sizes": (np.int64, 4),
        "codeword": (np.int64, 2),  # Each slot has its own codeword, iteration and steps.
        "iteration": (np.int64, 2),
        "coarse": (np.int64, 2),  # It is 1 if the steps are 1/4.
    }
    whole = "layers", "columns", "stride", "vectors", "slots", "apart", "offset", "shift", "idle"
    real = "margin", "termination_threshold", "overconfident"
    lines = [(name, kind, round_up(count, 64 // np.dtype(kind).itemsize)) for name, (kind, count) in arrays.items()]
    return np.dtype([*lines, *((name, np.int64) for name in whole), *((name, float) for name in real)], align=True)


# Numba recognises the same object much faster than an equal one.
_RECORDS = {message_type: _record(message_type) for message_type in (np.int8, np.int16)}


def column_stride(code: LdpcCode) -> int:
    """Return the room for a column's posteriors: whole vectors, and one more for the repeated first one."""
    return round_up(code.lifting, WIDTH) + WIDTH


def workspace(code: LdpcCode, slots: int, rule: Rule) -> Array:
    """Build the tables of a code, and scratch memory for one thread, as an array of one record."""
    first, columns, shifts = code.edges
    z = code.lifting
    step = WIDTH // slots
    stride = column_stride(code)
    starts = np.arange(code.columns) * stride
    offsets = np.arange(0, z, step)
    rotation = np.zeros(code.columns, np.int64)
    relative_shifts = np.empty(columns.size, np.int64)
    for _ in range(2):  # The first round leaves the rotations that an iteration starts from.
        for edge, column in enumerate(columns):
            relative_shifts[edge] = shifts[edge] - rotation[column]
            rotation[column] = shifts[edge]

    after_first = rotation.copy()
    after_first[columns[: first[1]]] = shifts[: first[1]]

    def read_positions(relative_shifts: Array) -> Array:
        layers = np.split(starts[columns] + (relative_shifts + offsets[:, None]) % z, first[1:-1], axis=1)
        return np.concatenate(layers, axis=None)

    check = (offsets[:, None] + np.arange(WIDTH) % step).ravel()
    lanes = BYTE_ORDER if rule.is_min_star else np.arange(WIDTH)
    tables = {
        "ramp": np.full(z, -1),
        "word": np.repeat([0, LLR_LIMIT], [code.info_bits, code.first_parity - code.info_bits]),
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
    }  # fmt: skip
    work = zeros((_RECORDS[rule.message_type].itemsize,), np.uint8).view(_RECORDS[rule.message_type])
    for name, table in tables.items():
        work[name][0, : table.size] = table.ravel()
    for name, number in (numbers | rule.termination_bounds(code)._asdict()).items():
        work[name] = number
    return work
