"""The compiled decoder against plain NumPy, and what must not change its results."""

import functools
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from codes import LLR_LIMIT, LLR_STEPS, tables
from codes.decoder import Decoder
from codes.encoder import Encoder

FIXED_RULES = ["min-star", "min-sum", "offset-min-sum", "normalised-min-sum"]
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


def min_star(inputs, steps):
    def box_plus(x, y, rounding):
        small, apart = np.minimum(x, y), np.abs(x - y)
        return np.maximum(small - np.maximum(2.5 * steps - apart + 2, 0) // 4, (small + rounding) // 2)

    sizes = np.abs(inputs.clip(-128, 127))
    least, second, third = np.sort(np.vstack([sizes, np.full_like(sizes[:1], 128)]), axis=0)[:3]
    rest = box_plus(second, third, 0)
    return np.where(sizes == least, rest, box_plus(least, rest, 1))


def of_others(reduce, values):
    return np.array([reduce(np.delete(values, edge, axis=0), axis=0) for edge in range(len(values))])


def min_sum(inputs):
    return np.minimum(of_others(np.min, np.abs(inputs)), 1000)


def sum_product(inputs, _):
    def phi(x):
        return np.log1p(2 / np.expm1(x.clip(1e-30, 700)))  # -log tanh(x / 2), its own inverse

    return phi(of_others(np.sum, phi(np.abs(inputs))))


PLAIN = {
    "min-star": min_star,
    "min-sum": lambda inputs, _: min_sum(inputs),
    "offset-min-sum": lambda inputs, _: np.maximum(min_sum(inputs) - 13, 0),
    "normalised-min-sum": lambda inputs, _: min_sum(inputs) - min_sum(inputs) // 4,
    "sum-product": sum_product,
}


class PlainDecoder:
    """Two layered iterations a call, on one codeword. It keeps its messages, and the steps of its first LLRs."""

    def __init__(self, code, rule, llrs):
        saturated = np.sum(np.abs(llrs) > 121) > np.count_nonzero(llrs) / 4
        self.code, self.rule, self.messages = code, rule, np.zeros((code.edges[1].size, code.lifting))
        self.steps = {"min-star": 4 if saturated else 8, "sum-product": 1}.get(rule, 32)

    def take_in(self, llrs):
        scaled = llrs * (self.steps / LLR_STEPS)
        return np.rint(scaled).clip(-121, 121) if self.rule == "min-star" else scaled

    def decode(self, llrs):
        """The posteriors of the sent bits, and what the code adds to them."""
        code, messages, z, (first, columns, shifts) = self.code, self.messages, self.code.lifting, self.code.edges
        word, bits = np.zeros(code.columns * z), columns[:, None] * z + (np.arange(z) + shifts[:, None]) % z
        word[code.info_bits : code.info_columns * z] = 1e4 if self.rule == "sum-product" else self.take_in(LLR_LIMIT)
        word[code.sent_positions] = self.take_in(llrs)
        np.add.at(word, bits, messages)
        for edges in 2 * list(map(slice, first, first[1:])):
            inputs = word[bits[edges]] - messages[edges]
            signs = np.where(inputs < 0, -1, 1)
            messages[edges] = signs.prod(axis=0) * signs * PLAIN[self.rule](inputs, self.steps)
            word[bits[edges]] = inputs + messages[edges]
        both = np.array([word[code.sent_positions], word[code.sent_positions] - self.take_in(llrs)])
        return (both * LLR_STEPS / self.steps).clip(-LLR_LIMIT, LLR_LIMIT)


def check_against_plain(k, n, rule):
    # From tiny to far too bold LLRs, none near a codeword.
    code, _, llrs = noisy(k, n, 4, -9, np.array([[0.5], [30], [3], [12]]))
    if rule == "sum-product":
        llrs //= 2  # its messages stop at 60
    decoder, tolerance = Decoder(code, 2, rule), {"min-star": 0, "sum-product": 1.01}.get(rule, 0.76)
    kept, plain = decoder.new_messages(4), [PlainDecoder(code, rule, word) for word in llrs]
    for resume in False, True:
        posteriors, extrinsics = np.stack([own.decode(word) for own, word in zip(plain, llrs, strict=True)], axis=1)
        if not resume:
            np.testing.assert_allclose(decoded(decoder, k, llrs)[2], posteriors, atol=tolerance)
        solved, _, output, _ = decoded(decoder, k, llrs, extrinsic=True, messages=kept, resume=resume)
        assert not solved.any()
        np.testing.assert_allclose(output, extrinsics, atol=tolerance)
        llrs = np.roll(llrs, 1, axis=0)


@pytest.mark.parametrize("rule", PLAIN)
@pytest.mark.parametrize(("k", "n"), CODES)
def test_the_output_is_a_plain_layered_decoders_also_when_resumed(k, n, rule):
    check_against_plain(k, n, rule)


@pytest.mark.parametrize("rule", PLAIN)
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
    for messages in None, decoder.new_messages(2):
        with pytest.raises(ValueError, match="room for each of the 3 codewords"):
            decoded(decoder, 64, llrs, messages=messages, resume=True)
