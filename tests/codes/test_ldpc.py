from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import otfs_link as ol
from codes import LLR_LIMIT, LLR_STEPS, sionna_blocks, tables
from codes.check_rules import CheckRule
from codes.decoder import Decoder
from codes.encoder import Encoder
from codes.ldpc import sionna_accepts
from otfs_jit import aligned, empty

CODES = [
    (12, 60),
    (19, 20),
    (100, 300),
    (336, 672),
    (500, 1000),
    (720, 3600),
    (1920, 3840),
    (3456, 3840),
    (3840, 15360),
    (8448, 8900),
    (8448, 25344),
]


def encoded(k, n, count, rng):
    code, info, sent = (
        tables.ldpc_code(k, n),
        aligned(rng.integers(2, size=(count, k)), np.int8),
        empty((count * n,), np.int8),
    )
    Encoder(code).encode(info, sent)
    return code, info, sent


def decoded(decoder, llrs, info, **options):
    solved, found, output = np.zeros(len(info), bool), empty(info.shape, np.int8), empty(llrs.shape, np.int8)
    steps = aligned(np.rint(llrs * LLR_STEPS).clip(-LLR_LIMIT, LLR_LIMIT), np.int8)
    iterations = decoder.decode(steps, solved, found, output, **options)
    return solved, found, output, iterations


def awgn_llrs(sent, rate, ebn0_db, noise):
    variance = 1 / (2 * rate * 10 ** (ebn0_db / 10))
    return 2 * (1 - 2 * sent + np.sqrt(variance) * noise) / variance


def check_round_trip(k, n):
    rng = np.random.default_rng(k)
    code, info, sent = encoded(k, n, 3, rng)
    np.testing.assert_array_equal(sent.reshape(3, n), sionna_blocks.xla(sionna_blocks.encoder(k, n))(info))
    llrs = 1e6 * (1 - 2 * sent)
    solved, found, output, _ = decoded(Decoder(code, 20), llrs, info)
    np.testing.assert_array_equal(output < 0, sent)
    # A few very short codes of high rate send too little to recover their punctured bits, in any decoder.
    if not (solved.all() and (found == info).all()):
        reference = sionna_blocks.xla(sionna_blocks.decoder(sionna_blocks.encoder(k, n), 20))(-llrs.reshape(3, n))
        assert (reference != info).any()


@pytest.mark.parametrize(("k", "n"), CODES)
def test_the_encoder_is_sionnas_and_the_decoder_undoes_it(k, n):
    check_round_trip(k, n)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(12, 8448), st.floats(0.34, 0.94))
def test_any_length_and_rate_works(k, rate):
    check_round_trip(k, int(k / rate) + 1)


@pytest.mark.parametrize(
    ("k", "n"),
    [
        (11, 22),
        (8449, 9000),
        (96, 100),
        (95, 100),
        (100, 501),
        (3825, 12000),
        (3824, 12000),
        (3841, 16000),
        (3840, 16000),
    ],
)
def test_we_know_what_sionna_refuses(k, n):
    try:
        sionna_blocks.encoder(k, n)
        accepted = True
    except ValueError:
        accepted = False
    assert sionna_accepts(k, n) == accepted


@pytest.mark.parametrize(("k", "n", "ebn0_db"), [(336, 672, 1.6), (1920, 3840, 1.2), (3456, 3840, 3.9)])
def test_the_decoder_is_not_behind_sionnas(k, n, ebn0_db):
    rng = np.random.default_rng(0)
    code, info, sent = encoded(k, n, 300, rng)
    llrs = awgn_llrs(sent, k / n, ebn0_db, rng.standard_normal(sent.size))
    ours = (decoded(Decoder(code, 20), llrs, info)[1] != info).any(axis=1)
    sionna = sionna_blocks.xla(sionna_blocks.decoder(sionna_blocks.encoder(k, n), 20))
    theirs = (sionna(-llrs.reshape(-1, n)) != info).any(axis=1)
    assert theirs.sum() > 15
    assert stats.binomtest(int(np.sum(ours & ~theirs)), int(np.sum(ours != theirs)), alternative="greater").pvalue > 0.5


@pytest.mark.parametrize("rule", get_args(CheckRule))
@pytest.mark.parametrize(("k", "n", "flipped"), [(336, 672, 0.01), (1920, 3840, 0.02), (3456, 3840, 0.0005)])
def test_huge_llrs_with_a_few_wrong_signs_leave_no_floor(rule, k, n, flipped):
    rng = np.random.default_rng(1)
    code, info, sent = encoded(k, n, 500, rng)
    wrong = rng.permuted(np.tile(np.arange(n) < flipped * n, (500, 1)), axis=1).ravel()
    solved, found, output, iterations = decoded(Decoder(code, 50, rule), 1e9 * (1 - 2 * (sent ^ wrong)), info)
    assert solved.all() and iterations < 500 * 10
    np.testing.assert_array_equal(found, info)
    np.testing.assert_array_equal(output < 0, sent)


@pytest.mark.parametrize("rule", ["min-star", "offset-min-sum", "sum-product"])
@pytest.mark.parametrize(("length", "rate", "ebn0_db"), [(1024, 0.5, 2.2), (150, 0.4, 3.0), (7000, 0.7, 3.0)])
def test_the_least_punctured_layers_first_converge_sooner(rule, length, rate, ebn0_db):
    """To the same words, whether or not the last layer is sent whole."""
    code, rng = ol.LdpcCode(length, rate), np.random.default_rng(length)
    bits, mean = rng.integers(2, size=(200, code.information_bits)), 4 * rate * 10 ** (ebn0_db / 10)
    llrs = mean * (1 - 2 * code.encode(bits)) + np.sqrt(2 * mean) * rng.standard_normal((200, length))
    standard, better = (
        code.decode(llrs, 3, decoder=rule, layer_order=each) for each in ("standard", "least-punctured")
    )
    assert np.count_nonzero(better.bits != bits) < np.count_nonzero(standard.bits != bits)
    finished = code.decode(llrs, 30, decoder=rule, layer_order="least-punctured")
    assert finished.solved.mean() > 0.95
    assert (finished.bits == bits)[finished.solved].all()
