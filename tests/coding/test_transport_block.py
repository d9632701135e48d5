import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_link as ol
from codes import sionna_blocks
from codes.mcs import MCS_TABLES, block_size
from codes.transport import scrambling_sequence
from otfs_link.phy.coding.frame_coding import FrameCoding
from otfs_link.phy.coding.settings import Transport
from tests.coding import clauses

BLOCKS = [  # size, coded bits, bits a symbol, rate, layers
    (24, 2000, 2, 0.03, 1),  # many laps of the buffer
    (200, 400, 1, 0.5, 1),
    (704, 1008, 4, 0.7, 1),  # base graph 1, and version 1 starts near the filler
    (3824, 8004, 6, 0.48, 1),
    (3840, 20012, 2, 0.19, 2),  # two codewords of base graph 2, of unequal lengths
    (17928, 19440, 8, 0.92, 3),
]


def random_bits(*shape):
    return np.random.default_rng(shape).integers(2, size=shape, dtype=np.int8)


def check_clauses(size, coded_bits, qam_bits, rate, layers, version):
    bits, block = random_bits(size), ol.TransportBlock(size, coded_bits, 2**qam_bits, rate, layers)
    expected = clauses.transport_block(bits, coded_bits, qam_bits, rate, layers, version)
    np.testing.assert_array_equal(block.encode(bits, redundancy_version=version), expected)


@pytest.mark.parametrize("version", range(4))
@pytest.mark.parametrize("block", BLOCKS)
def test_every_version_follows_the_clauses(block, version):
    check_clauses(*block, version)


@settings(max_examples=25)
@given(st.integers(100, 2500), st.sampled_from(MCS_TABLES[2] + MCS_TABLES[3]), st.integers(1, 4), st.integers(0, 3))
def test_any_allocation_follows_the_clauses(places, mcs, layers, version):
    qam_bits = mcs[0].bit_length() - 1
    coded_bits = places * qam_bits * layers
    check_clauses(block_size(coded_bits, mcs[1]), coded_bits, qam_bits, mcs[1], layers, version)


@pytest.mark.parametrize(("size", "coded_bits", "qam_bits", "rate"), [(1064, 2880, 4, 0.37), (12040, 21606, 6, 0.55)])
def test_version_0_and_its_scrambling_are_sionnas(size, coded_bits, qam_bits, rate):
    from sionna.phy.nr import TBEncoder

    bits = random_bits(2, size)
    theirs = sionna_blocks.eager(TBEncoder(size, coded_bits, rate, qam_bits))(bits)
    ours = ol.TransportBlock(size, coded_bits, 2**qam_bits, rate).encode(bits)
    np.testing.assert_array_equal(ours ^ scrambling_sequence(coded_bits), theirs)


@pytest.mark.parametrize("table", [1, 2, 3])
def test_the_mcs_tables_are_sionnas(table):
    from sionna.phy.nr.utils import decode_mcs_index

    indices = sionna_blocks.tensor(range(len(MCS_TABLES[table])), np.int32)
    orders, rates = decode_mcs_index(indices, table, is_pusch=False)
    assert MCS_TABLES[table] == list(zip(2 ** np.asarray(orders), np.asarray(rates), strict=True))


def test_block_sizes_are_sionnas():
    from sionna.phy.nr.utils import calculate_tb_size

    coded_bits = np.r_[48:8000:8, 8000:300_000:1304].astype(np.int32)
    for rate in 193 / 1024, 0.5:
        # Sionna rounds a tie to even, and the clause upwards.
        step = 2 ** (np.floor(np.log2(np.maximum(coded_bits * rate - 24, 1))) - 5)
        kept = coded_bits[(coded_bits * rate >= 24) & ((coded_bits * rate - 24) / step % 1 != 0.5)]
        orders, rates = np.full(kept.size, 2, np.int32), np.full(kept.size, rate, np.float32)
        orders, rates, counts = (sionna_blocks.tensor(array, array.dtype) for array in (orders, rates, kept))
        theirs = calculate_tb_size(orders, rates, num_coded_bits=counts, return_cw_length=False)[0]
        np.testing.assert_array_equal([block_size(int(bits), rate) for bits in kept], np.asarray(theirs))
    assert block_size(2 * (24 + 32 * 128 + 64), 0.5) == 33 * 128


@pytest.mark.parametrize(
    ("resource_blocks", "sizes"), [(25, (1352, 9224, 12040)), (106, (5768, 38936, 50184)), (24, (1320, 8968, 11528))]
)
def test_the_reference_channels_of_ts_38_104_have_their_sizes(resource_blocks, sizes):
    for mcs, qam_bits, size in zip((2, 16, 20), (2, 4, 6), sizes, strict=True):
        bits = resource_blocks * 144 * qam_bits
        assert FrameCoding(None, Transport(mcs=mcs), bits, bits // qam_bits, qam_bits, layers=1).info_bits == size


def noisy(coded, snr_db, seed):
    mean = 4 * 10 ** (snr_db / 10)
    return mean * (1 - 2 * coded) + np.sqrt(2 * mean) * np.random.default_rng(seed).standard_normal(coded.shape)


def test_transmissions_that_fail_alone_decode_together():
    block, bits = ol.TransportBlock(9224, 14400, 16, 658 / 1024), random_bits(2, 2, 9224)
    versions = [0, 2, 3, 1]
    llrs = [noisy(block.encode(bits, version), -6, version) for version in versions]
    assert not block.decode(llrs[:2], redundancy_versions=[0, 2]).solved.any()
    for scale in 1e-200, 1, 1e9:
        found = block.decode([scale * values for values in llrs], redundancy_versions=versions)
        assert found.solved.shape == (2, 2) and found.solved.all() and (found.bits == bits).all()
    assert block.decode(llrs).solved.all()


@pytest.mark.parametrize("size", [1, 25, 8425])
def test_sizes_outside_the_tables_come_back(size):
    block, bits = ol.TransportBlock(size, 4 * size + 200, 4), 1 - random_bits(3, size)
    found = block.decode(np.inf * (1 - 2 * block.encode(bits)))
    assert found.solved.all() and (found.bits == bits).all()


def test_no_evidence_is_not_a_block_of_zeros():
    block, bits = ol.TransportBlock(4096, 4800, 4), random_bits(4096)
    assert not block.decode([np.zeros(4800)], [0]).solved
    with pytest.warns(ol.StudyWarning, match="Send version 0"):  # version 2 alone holds no information bit
        assert not block.decode([9.0 - 18 * block.encode(bits, 2)], [2]).solved
    assert block.decode([np.full(4800, 9.0)], [0]).solved


def test_codewords_of_two_blocks_fail_the_blocks_crc():
    block = ol.TransportBlock(9224, 14400, 16)
    first, second = block.encode(random_bits(2, 9224))
    assert not block.decode(9.0 - 18 * np.r_[first[:7200], second[7200:]]).solved


@pytest.mark.parametrize("versions", [[0], [0, 0], [0, 2], [1], [3], [2, 1]])
def test_exactly_the_blocks_that_fail_without_noise_get_a_warning(versions):
    verdicts = set()
    for size, coded_bits in (128, 144), (128, 600), (24, 24), (200, 120), (984, 1080), (9224, 10_002), (9224, 4002):
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            block, bits = ol.TransportBlock(size, coded_bits, 64), random_bits(4, size)
            found = block.decode([10.0 - 20 * block.encode(bits, version) for version in versions], versions, 100)
        named = [0] if set(versions) == {0} else versions
        is_warned = any(f"versions {named}, cannot be decoded" in str(w.message) for w in warned)
        assert is_warned != found.solved.all(), (size, coded_bits)
        verdicts.add(is_warned)
    assert verdicts == {False, True}
