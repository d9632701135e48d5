"""A linear code on a symmetric channel treats all codewords alike, and no evidence solves nothing."""

import numpy as np
import pytest

import otfs_link as ol
from codes import sionna_blocks, tables
from codes.crc import CRC16, CRC24A, CRC24B
from codes.decisions import tie_break_bits
from codes.decoder import Decoder

RULES = ["min-star", "min-sum", "offset-min-sum", "normalised-min-sum", "sum-product"]
K, N, WORDS = 256, 512, 192
CODE = ol.LdpcCode(N, information_bits=K)
BITS = np.random.default_rng(0).integers(2, size=(WORDS, K), dtype=np.int8)
FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 3, "qam": 4}


def zero_word_llrs(channel, length=N):
    kind, level = channel
    rng = np.random.default_rng(1)
    if kind == "erasures":
        return 6.0 * (rng.random((WORDS, length)) > level)
    return level + np.sqrt(2 * level) * rng.standard_normal((WORDS, length))


def assert_alike(zero_errors, random_errors):
    """With the same noise, only ties differ. Each differing bit or word is then wrong on either side by a fair toss."""
    for zero, random in (zero_errors, random_errors), (zero_errors.any(axis=1), random_errors.any(axis=1)):
        assert abs(int(zero.sum()) - int(random.sum())) <= 4 * np.sqrt(np.sum(zero != random))
    assert random_errors.any()


CHANNELS = [("erasures", 0.75), ("erasures", 0.43), ("awgn", 0.5), ("awgn", 2.0)]


@pytest.fixture(scope="module", params=[*RULES, "sionna"])
def engine(request):
    code = tables.ldpc_code(K, N)
    return sionna_blocks.SionnaLdpc(code, 20, WORDS) if request.param == "sionna" else Decoder(code, 20, request.param)


@pytest.mark.parametrize("channel", CHANNELS)
def test_every_back_end_treats_the_zero_word_as_any_other(engine, channel):
    def decoded(bits):
        steps = np.rint(8 * zero_word_llrs(channel) * (1 - 2 * CODE.encode(bits))).clip(-127, 127).astype(np.int8)
        solved, found = np.zeros(WORDS, bool), np.empty_like(bits)
        engine.decode(steps.ravel(), solved, found, np.empty(steps.size, np.int8), extrinsic=False)
        return found != bits, ~solved[:, None]

    for zero, random in zip(decoded(0 * BITS), decoded(BITS), strict=True):
        assert_alike(zero, random)


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("info", [True, False])
def test_hard_and_soft_outputs_treat_the_zero_word_as_any_other(channel, info):
    encoder = sionna_blocks.encoder(K, N)
    errors = []
    for bits in 0 * BITS, BITS:
        logits = zero_word_llrs(channel) * (2 * CODE.encode(bits) - 1)
        hard, soft = (np.asarray(ol.SionnaDecoder(encoder, 20, hard, info)(logits)) for hard in (True, False))
        found = CODE.decode(-logits)
        np.testing.assert_array_equal(hard, found.bits if info else found.llrs < 0)
        errors.append([each != (bits if info else CODE.encode(bits)) for each in (hard, soft > 0)])
    for zero, random in zip(*errors, strict=True):
        assert_alike(zero, random)


@pytest.mark.parametrize("channel", CHANNELS)
def test_a_transport_block_of_zeros_is_as_any_other(channel):
    block = ol.TransportBlock(K, 544, 4)
    zero, random = (
        block.decode(zero_word_llrs(channel, 544) * (1 - 2 * block.encode(bits))) for bits in (0 * BITS, BITS)
    )
    assert_alike(zero.bits != 0, random.bits != BITS)
    assert_alike(~zero.solved[:, None], ~random.solved[:, None])


def test_a_codeword_of_nothing_but_ties_passes_no_crc():
    for crc, most in (CRC16, 3840), (CRC24A, 8448), (CRC24B, 8448):
        tie_bits = tie_break_bits(-most, most)
        assert not any(crc.passes(tie_bits[-size:]) for size in range(crc.length + 1, most + 1))


class Deaf(ol.Receiver):
    def receive(self, observation, decoder):
        estimates = observation.single_tap().estimates
        assert not decoder.decode(estimates, 1e9)
        assert 0.4 < np.mean(decoder.symbols().real > 0) < 0.6
        assert not decoder.decode(estimates, 1e9, iterative=True)


@pytest.mark.parametrize("receiver", [{"kind": "soft-turbo"}, {"kind": "turbo-rake"}, {"kind": "ofdm"}, Deaf()])
@pytest.mark.parametrize(
    "tables",
    [
        *({"code": {"length": 200, "rate": 0.5, "decoder": rule}} for rule in RULES),
        {"code": {"length": 400, "rate": 0.1}},
        {"transport": {"mcs": 4}},
    ],
)
def test_a_link_solves_no_frame_without_signal(receiver, tables):
    link = ol.Link(FRAME, receiver=receiver, **tables)
    noise = np.random.default_rng(2).standard_normal((4, 2 * link.samples)).view(complex)
    assert not link.receive(1e3 * noise, 2e6, ol.Paths([1], [0], [0])).solved.any()
