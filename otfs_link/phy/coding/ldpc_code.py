"""The 5G NR LDPC code on plain arrays."""

import functools
from dataclasses import dataclass
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from codes import ldpc, tables
from codes.check_rules import CheckRule
from codes.crc import Crc
from codes.encoder import Encoder
from codes.floats import FloatDecoder, chunks
from codes.ldpc import LayerOrder, decodable
from codes.rate_matching import add_selected, selected
from otfs_jit import Array, empty, running_on
from otfs_link.base.checks import bit_array, code_rate, llr_rows, one_of, whole_number
from otfs_link.base.limits import MAX_ITERATIONS
from otfs_link.errors import warn
from otfs_link.phy.coding.settings import MAX_LENGTH, UNDECODABLE

# Decoders are cached here, so that the public blocks hold only their sizes and pickle cheaply.
_decoders = functools.lru_cache(maxsize=32)(FloatDecoder)


def decoder_for(code: ldpc.LdpcCode, iterations: int, rule: str, order: str, crc: Crc | None = None) -> FloatDecoder:
    """Check a user's arguments, and return the decoder that they describe."""
    iterations = whole_number("iterations", iterations, 1, MAX_ITERATIONS)
    order = one_of("layer_order", order, get_args(LayerOrder))
    return _decoders(code, iterations, one_of("decoder", rule, get_args(CheckRule)), order, crc)


@dataclass(frozen=True, eq=False)
class DecodedWords:
    """The result of `LdpcCode.decode`.

    `bits` is (..., information_bits) int8, the posterior `llrs` are (..., length) float32, and `solved` is (...) bool.
    """

    bits: Array
    llrs: Array
    solved: Array


class LdpcCode:
    """The code of a study's `[code]` table: TS 38.212 5.3.2, redundancy version 0, without the bit interleaver.

    Give `length`, and either `rate` or `information_bits`. Below the mother code's rate, bits are repeated.

    >>> code = LdpcCode(length=120, rate=0.5)
    >>> bits = np.arange(code.information_bits) % 2
    >>> found = code.decode(4.0 - 8.0 * code.encode(bits))
    >>> bool(found.solved), bool((found.bits == bits).all())
    (True, True)
    """

    def __init__(self, length: int, rate: float | None = None, *, information_bits: int | None = None) -> None:
        self.length = length = whole_number("length", length, 1, MAX_LENGTH)
        if rate is None and information_bits is None:
            raise ValueError("give rate or information_bits")
        bits = from_rate = 0 if rate is None else round(length * code_rate(rate, 1))
        if information_bits is not None:
            bits = whole_number("information_bits", information_bits, ldpc.MIN_INFO_BITS, ldpc.MAX_INFO_BITS)
        if rate is not None and from_rate != bits:
            raise ValueError(f"rate {rate} means {from_rate} information_bits, not {bits}; give only one")
        if (why := ldpc.size_problem(bits, length)) is not None:
            given = f"rate {rate}" if information_bits is None else f"information_bits {information_bits}"
            hint = "; TransportBlock splits a longer block" if bits > ldpc.MAX_INFO_BITS else ""
            raise ValueError(f"there is no code of length {length} with {given}: {why}{hint}")
        self.information_bits = bits
        self.rate = bits / length
        if not decodable(tables.ldpc_code(bits, length)):
            warn(f"{self!r} {UNDECODABLE}. Lower the rate")

    def __repr__(self) -> str:
        return f"LdpcCode(length={self.length}, information_bits={self.information_bits})"

    @running_on(None)
    def encode(self, bits: ArrayLike) -> Array:
        """Encode bits (..., information_bits), each 0 or 1, into codewords (..., length) int8."""
        checked = bit_array("bits", bits, self.information_bits)
        code = tables.ldpc_code(self.information_bits, self.length)
        words = empty((*checked.shape[:-1], code.length), np.int8)
        Encoder(code).encode(checked, words)
        return selected(words, 0, self.length)

    @running_on(None)
    def decode(
        self, llrs: ArrayLike, iterations: int = 20, *,
        decoder: CheckRule = "min-star", layer_order: LayerOrder = "least-punctured",
    ) -> DecodedWords:  # fmt: skip
        """Decode log P(0) / P(1), (..., length). A codeword stops once it is `solved`: its parity checks hold.

        The posterior `llrs` less the input are the extrinsic LLRs. Those of a solved codeword say that it is certain.
        """
        code = tables.ldpc_code(self.information_bits, self.length)
        engine = decoder_for(code, iterations, decoder, layer_order)
        rows, batch = llr_rows("llrs", llrs, self.length)
        bits = np.empty((len(rows), self.information_bits), np.int8)
        posteriors = np.empty(rows.shape, np.float32)
        solved = np.empty(len(rows), bool)
        for part in chunks(*rows.shape):
            totals = rows[part]
            if code.length < self.length:
                totals = np.zeros((len(totals), code.length))
                add_selected(totals, 0, rows[part])
            words = engine.decode(totals)
            bits[part] = words.bits
            solved[part] = words.solved
            posteriors[part] = selected(engine.llrs(words, totals), 0, self.length)
        return DecodedWords(*(each.reshape(batch + each.shape[1:]) for each in (bits, posteriors, solved)))
