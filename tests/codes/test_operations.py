"""The kernels around the decoder against their plain statements. `test_decoder.py` has the decoder's own."""

import numpy as np
import pytest

from codes import tables
from codes.crc import CRC16, CRC24A, CRC24B, remainders
from codes.encoder import Encoder, encode_words
from codes.frame import expected_errors
from codes.placement import Placement, deinterleave, encode_frames, interleave
from codes.rate_matching import combine_llrs
from otfs_jit import empty, zeros


@pytest.mark.parametrize(("k", "n"), [(12, 60), (100, 130), (336, 672), (1000, 5000), (3520, 4000), (8448, 25344)])
def test_the_encoder(k, n):
    code, info = tables.ldpc_code(k, n), np.random.default_rng(k).integers(-128, 128, (3, k), np.int8)
    found, expected = empty((2, 3, code.length), np.int8)
    encode_words(code, info, found)
    encode_words.plain(code, info, expected)
    assert (found == expected).all()


@pytest.mark.parametrize("crc", [CRC16, CRC24A, CRC24B])
@pytest.mark.parametrize("count", [1, 40, 1001])
def test_the_crcs(crc, count):
    bits = np.random.default_rng(count).integers(0, 2, (2, 3, count), np.int8)
    assert (remainders(bits, crc) == remainders.plain(bits, crc)).all()


@pytest.mark.parametrize(("count", "start"), [(200, 0), (150, 120), (530, 40)])
def test_the_placement(count, start):
    """Eleven codewords of 200 bits, which are scrambled and of two lengths, in frames that have filler."""
    rng, code, size = np.random.default_rng(count), tables.ldpc_code(100, 200), 11 * count + 30
    slots = rng.permutation(size)[: 11 * count].reshape(11, count).astype(np.uint32)
    signs = rng.choice(np.array([-1, 1], np.int8), slots.shape)
    signs[:4, -6:] = 0
    background = rng.choice(np.array([-127, 127], np.int8), size)
    background[slots] = 0
    placement = Placement(slots, signs, background, 200, start)
    given = placement, Encoder(code), rng.integers(0, 2, (5, 11, 100), np.int8)
    assert ((encode_frames(*given) < 0) == (encode_frames.plain(*given) < 0)).all()

    chosen, marked = np.array([0, 2, 3]), rng.random((5, 11)) < 0.5
    llrs, earlier = rng.integers(-127, 128, (3, size), np.int8), rng.integers(-300, 300, (5, 11, 200), np.int32)

    def through(deinterleave, combine_llrs, interleave, expected_errors):
        received, totals = zeros((5, 11, count), np.int8), np.zeros_like(earlier)
        clipped, frames = zeros(earlier.shape, np.int8), np.tile(background, (5, 1))
        deinterleave(placement, llrs, chosen, marked, received)
        combine_llrs(received, signs, earlier, start, chosen, totals, clipped)
        interleave(placement, received, chosen, ~marked, frames)
        return received, totals, clipped, frames, expected_errors(clipped, marked, chosen)

    kernels = through(deinterleave, combine_llrs, interleave, expected_errors)
    plain = through(deinterleave.plain, combine_llrs.plain, interleave.plain, expected_errors.plain)
    for found, expected in zip(kernels, plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
