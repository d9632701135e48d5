"""Whether what is received can determine a codeword at all."""

import numpy as np

from codes.ldpc import LdpcCode
from otfs_jit.memory import Array


def decodable(code: LdpcCode, received: Array | None = None) -> bool:
    """Whether belief propagation finds every information bit when the `received` bits, by default all, are certain.

    A check gives a bit once it knows all its others. That stalls in short codes of high rate, which send too little
    to recover their punctured bits.
    """
    z, (first, columns, shifts) = code.lifting, code.edges
    unknown = np.ones(code.columns * z, bool)
    unknown[code.info_bits : code.info_columns * z] = False
    unknown[code.sent_positions if received is None else code.sent_positions[received]] = False
    layers = np.split(columns[:, None] * z + (shifts[:, None] + np.arange(z)) % z, first[1:-1])
    while unknown[: code.info_bits].any():
        before = np.count_nonzero(unknown)
        for bits in layers:
            unknown[bits[:, unknown[bits].sum(axis=0) == 1]] = False
        if np.count_nonzero(unknown) == before:
            return False
    return True
