"""The compiled decoder against plain NumPy, and what must not change its results."""

import functools
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from codes import LLR_LIMIT, LLR_STEPS, check_rules, tables
from codes.check_rules import message_sizes, sum_product_sizes
from codes.decoder import Decoder, decode_words, new_messages
from codes.encoder import Encoder

FIXED_RULES = ["min-star", "min-sum", "offset-min-sum", "normalised-min-sum"]
RULES = [*FIXED_RULES, "sum-product"]
CODES = [(12, 60), (64, 128), (120, 360), (336, 672), (1000, 1500), (1920, 3840), (3520, 4000), (4000, 9000)]


def noisy(k, n, count, ebn0_db, scale=1, seed=0):
    """A code, its information bits, and their LLRs after BPSK on AWGN. `ebn0_db` may differ for each codeword."""
    rng, code = np.random.default_rng(seed), tables.ldpc_code(k, n)
    info, sent = rng.integers(2, size=(count, k), dtype=np.int8), np.empty((count, n), np.int8)
    Encoder(code).encode(info, sent.reshape(-1))
    variance = n / (2 * k * 10 ** (np.reshape(ebn0_db, (-1, 1)) / 10))
    llrs = scale * 2 * (1 - 2 * sent + np.sqrt(variance) * rng.standard_normal(sent.shape)) / variance
    return code, info, np.rint(llrs * LLR_STEPS).clip(-LLR_LIMIT, LLR_LIMIT).astype(np.int8)


def decoded(decoder, k, llrs, **options):
    solved, info, output = np.zeros(len(llrs), bool), np.empty((len(llrs), k), np.int8), np.empty_like(llrs)
    iterations = decoder.decode(llrs.reshape(-1), solved, info, output.reshape(-1), **options)
    return solved, info, output, iterations


def check_against_plain(k, n, rule, order="standard"):
    """The LLRs run from tiny to far too large, and from useless to good. Sum-product is held to two iterations."""
    code, _, llrs = noisy(k, n, 6, np.array([-9, -9, 0, 1, 2, 6]), np.array([[0.5], [30], [1], [12], [1], [1]]))
    decoder = Decoder(code, 2 if rule == "sum-product" else 12, rule, order)
    ways = (decode_words, new_messages), (decode_words.plain, new_messages.plain)
    for extrinsic, calls in (False, 0), (True, 0), (True, 2):
        results = []
        for decode, make_messages in ways:
            messages = make_messages(decoder, 6) if calls else None
            for call in range(calls or 1):
                found = np.zeros(6, bool), np.empty((6, k), np.int8), np.empty_like(llrs)
                iterations = decode(decoder, np.roll(llrs, call, axis=0), *found, messages, extrinsic, call > 0)
            results.append((iterations, *found))
        if rule == "sum-product":  # Rounding decides the signs of posteriors that are next to 0.
            np.testing.assert_allclose(np.abs(results[0][3]), np.abs(results[1][3]), atol=1)
            assert (results[0][3] == results[1][3]).mean() > 0.99
        else:
            np.testing.assert_equal(*results)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("k", "n"), CODES)
def test_the_kernel_gives_the_plain_statements_output_also_when_resumed(k, n, rule):
    check_against_plain(k, n, rule, "standard" if k % 3 else "least-punctured")


@pytest.mark.parametrize("rule", RULES)
def test_a_checks_messages_are_near_the_exact_rule(rule):
    """Min-sum is the least of the others' magnitudes. Min-star is within 3/8 of 2 atanh of the tanhs' product."""
    inputs = np.random.default_rng(0).integers(-100, 100, (50, 3, 40))
    others = np.abs([np.delete(inputs, edge, axis=1) for edge in range(3)]).swapaxes(0, 1)
    exact, least = 2 * np.arctanh(np.tanh(others / 16).prod(axis=2)), others.min(axis=2)
    if rule == "sum-product":
        np.testing.assert_allclose(sum_product_sizes(inputs / 8), exact, atol=1e-6)
        return
    sizes = message_sizes(inputs, check_rules.RULES[rule], 0)[0]
    if rule == "min-star":
        is_least = np.abs(inputs) < least
        assert np.abs(sizes / 8 - exact)[is_least].max() <= 3 / 8
        return
    expected = {"min-sum": least, "offset-min-sum": (least - 13).clip(0), "normalised-min-sum": least - least // 4}
    np.testing.assert_array_equal(sizes, expected[rule])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("k", "n"), [(64, 128), (336, 672), (1000, 1500), (1920, 3840)])
@pytest.mark.parametrize("extrinsic", [False, True])
def test_a_result_does_not_depend_on_the_other_codewords(k, n, rule, extrinsic):
    rng = np.random.default_rng(3)
    code, sent_info, llrs = noisy(k, n, 41, rng.uniform(-2, 5, 41), rng.choice([1, 1, 5], (41, 1)))
    decoder, skipped = Decoder(code, 20, rule), rng.random(41) < 0.3
    solved, info, output = skipped.copy(), np.full_like(sent_info, 7), np.full_like(llrs, 7)
    iterations = decoder.decode(llrs.reshape(-1), solved, info, output.reshape(-1), extrinsic=extrinsic)
    assert (info[skipped] == 7).all() and (output[skipped] == 7).all() and solved[skipped].all()
    assert 5 < solved[~skipped].sum() < (~skipped).sum() - 5
    for i in np.flatnonzero(~skipped):
        *alone, spent = decoded(decoder, k, llrs[i : i + 1], extrinsic=extrinsic)
        iterations -= spent
        for own, shared in zip(alone, (solved, info, output), strict=True):
            np.testing.assert_array_equal(own[0], shared[i])
    assert iterations == 0


@pytest.mark.parametrize("rule", ["min-star", "sum-product"])
def test_threads_can_share_a_decoder(rule):
    code, _, llrs = noisy(336, 672, 800, 1.5)
    decode = functools.partial(decoded, Decoder(code, 20, rule), 336)
    with ThreadPoolExecutor(4) as threads:
        parts = [part[2] for part in threads.map(decode, np.split(llrs, 8))]
    np.testing.assert_array_equal(np.vstack(parts), decode(llrs)[2])


@pytest.mark.slow
def test_a_processor_without_avx2_gives_the_same_results():
    code, _, llrs = noisy(336, 672, 60, np.linspace(-2, 4, 60))
    script = (
        "import pickle, sys; from tests.codes.test_decoder import Decoder, decoded;"
        "code, llrs = pickle.load(sys.stdin.buffer); sys.stdout.buffer.write(decoded(Decoder(code, 20), 336, llrs)[2])"
    )
    generic = os.environ | {"NUMBA_CPU_NAME": "generic"}
    output = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps((code, llrs)), env=generic)
    assert output == decoded(Decoder(code, 20), 336, llrs)[2].tobytes()


@pytest.mark.parametrize("rule", FIXED_RULES)
@pytest.mark.parametrize(
    ("k", "n", "ebn0_db"), [(336, 672, 1.3), (1920, 3840, 1.0), (720, 3600, 0.2), (3456, 3840, 3.7)]
)
def test_early_termination_spares_undecodable_codewords_their_iterations_and_loses_few_others(k, n, ebn0_db, rule):
    code, _, llrs = noisy(k, n, 400, ebn0_db)
    patient, hasty = (
        Decoder(code, 20, rule, early_termination=early_termination) for early_termination in (False, True)
    )
    failures, with_giving_up = ((~decoded(decoder, k, llrs)[0]).sum() for decoder in (patient, hasty))
    assert 20 < failures <= with_giving_up <= 1.05 * failures + 1
    llrs = noisy(k, n, 20, ebn0_db - 2)[2]
    assert decoded(patient, k, llrs)[3] == 400 and decoded(hasty, k, llrs)[3] < 340


def test_erased_and_faded_parity_is_no_reason_to_give_up():
    code, _, llrs = noisy(1920, 9600, 200, 5.0)
    llrs[:100, 3840:], llrs[100:, 3840:] = 0, np.random.default_rng(0).integers(-1, 2, (100, 5760))
    patient, hasty = (
        decoded(Decoder(code, 20, early_termination=early_termination), 1920, llrs)[0]
        for early_termination in (False, True)
    )
    assert patient.sum() > 100 and hasty.sum() >= patient.sum() - 2


def test_min_star_is_close_to_sum_product_and_behind_it():
    code, info, llrs = noisy(512, 1024, 3000, 1.5)
    exact, fast = (
        (decoded(Decoder(code, 10, rule), 512, llrs)[1] != info).any(axis=1) for rule in ("sum-product", "min-star")
    )
    assert 100 < exact.sum() < fast.sum() < 1.7 * exact.sum()


def test_messages_must_have_room_for_every_codeword():
    code, _, llrs = noisy(64, 128, 3, 2)
    decoder = Decoder(code, 5)
    for messages in None, new_messages(decoder, 2):
        with pytest.raises(ValueError, match="room for each of the 3 codewords"):
            decoded(decoder, 64, llrs, messages=messages, resume=True)
