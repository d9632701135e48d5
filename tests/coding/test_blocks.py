import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from codes import sionna_blocks
from tests.coding import clauses

if sionna_blocks.ON_TORCH:
    import torch
else:
    import tensorflow as tf

only_tensorflow = pytest.mark.skipif(sionna_blocks.ON_TORCH, reason="needs Sionna 1")
only_torch = pytest.mark.skipif(not sionna_blocks.ON_TORCH, reason="needs Sionna 2")
CODE, BLOCK, MIXER = ol.LdpcCode(length=600, rate=0.5), ol.TransportBlock(304, 600, 4), ol.Interleaver(600)


def tensor(values, dtype="float32"):
    if sionna_blocks.ON_TORCH:
        return torch.tensor(values).to(getattr(torch, dtype))
    return tf.cast(values, dtype)


def random_bits(*shape):
    return np.random.default_rng(shape).integers(2, size=shape, dtype=np.int8)


def noisy(words, mean):
    return mean * (1 - 2 * words) + np.sqrt(2 * mean) * np.random.default_rng(0).standard_normal(words.shape)


@pytest.mark.parametrize(("k", "n"), [(12, 60), (293, 400), (3830, 15_400)])
def test_the_encoder_is_sionnas(k, n):
    bits = random_bits(2, 3, k)
    theirs = sionna_blocks.eager(sionna_blocks.encoder(k, n))(bits)
    np.testing.assert_array_equal(ol.LdpcCode(n, information_bits=k).encode(bits), theirs)


@pytest.mark.parametrize(("k", "n", "graph"), [(12, 1000, 2), (500, 5000, 2), (3830, 13_000, 1), (5000, 50_000, 1)])
def test_a_low_rate_repeats_the_mother_code_and_gains_by_it(k, n, graph):
    code, bits = ol.LdpcCode(n, information_bits=k), random_bits(4, k)
    words = code.encode(bits)
    np.testing.assert_array_equal(words[0], clauses.select(clauses.circular_buffer(bits[0], graph)[0], 0, n))
    found = code.decode(noisy(words, 4 * k / n * 10 ** ((6 if k < 100 else 2) / 10)))
    assert found.solved.all() and (found.bits == bits).all() and ((found.llrs < 0) == words).all()


@pytest.mark.parametrize("scale", [1e-300, 1e-30, 1e-3, 0.1, 1, 30, 1e6, 1e250])
def test_llrs_of_any_size_keep_their_soft_information(scale):
    bits = random_bits(50, 300)
    found = CODE.decode(scale * noisy(CODE.encode(bits), 4))  # 3 dB, where hard decisions mostly fail
    assert found.solved.all() and (found.bits == bits).all() and np.isfinite(found.llrs).all()
    np.testing.assert_array_equal(found.llrs < 0, CODE.encode(bits))


def test_infinite_llrs_are_certain_and_leave_the_others_their_size():
    bits = random_bits(50, 300)
    words = CODE.encode(bits)
    llrs = noisy(words, 2)
    assert CODE.decode(llrs).solved.mean() < 0.5
    llrs[:, :200] = np.inf * (1 - 2 * words[:, :200])
    found = CODE.decode(llrs)
    assert (found.bits == bits).all() and (found.llrs[:, :200] * (1 - 2 * words[:, :200]) > 1e6).all()


@pytest.mark.parametrize("rule", ["min-star", "min-sum", "sum-product"])
def test_a_failed_words_extrinsic_llrs_are_not_clipped_with_its_input(rule):
    words = CODE.encode(random_bits(20, 300))
    llrs, strong = noisy(words, 2), np.s_[:, ::7]
    extrinsics = []
    for size in 16, 100:
        llrs[strong] = size * (1 - 2 * words[strong])
        found = CODE.decode(llrs, 2, decoder=rule)
        assert not found.solved.any()
        extrinsics.append((found.llrs - llrs)[strong])
    np.testing.assert_allclose(*extrinsics, atol=1e-4)
    assert (extrinsics[0] * (1 - 2 * words[strong])).mean() > 0.2


def test_silence_is_not_solved_but_a_word_of_zeros_is():
    assert CODE.decode([np.zeros(600), np.full(600, 3), np.full(600, 1e-9)]).solved.tolist() == [False, True, True]


def test_an_undecodable_code_warns():
    with pytest.warns(ol.StudyWarning, match="cannot be decoded"):
        ol.LdpcCode(100, 0.95)


def test_deinterleaving_undoes_interleaving():
    values = np.arange(1200).reshape(2, 600) * (1 + 1j)
    np.testing.assert_array_equal(MIXER.interleave(values), values[:, MIXER.permutation])
    np.testing.assert_array_equal(MIXER.deinterleave(MIXER.interleave(values)), values)


CALLS = {  # the block, its call, the argument's name and length
    "encode": (CODE, lambda code, x: code.encode(x), "bits", 300),
    "decode": (CODE, lambda code, x: code.decode(x).bits, "llrs", 600),
    "encode a block": (BLOCK, lambda block, x: block.encode(x, 2), "bits", 304),
    "decode a block": (BLOCK, lambda block, x: block.decode([x], [0]).bits, "llrs", 600),
    "interleave": (MIXER, lambda mixer, x: mixer.interleave(x), "x", 600),
    "as Sionna": (None, lambda decoder, x: np.asarray(decoder(x)), "logits", 600),
}


@pytest.fixture(scope="module")
def encoder():
    return sionna_blocks.encoder(300, 600, num_bits_per_symbol=4)


@pytest.fixture(params=CALLS)
def case(request, encoder):
    block, call, name, length = CALLS[request.param]
    values = random_bits(4, length) if name == "bits" else np.rint(noisy(CODE.encode(random_bits(4, 300)), 4))
    return block or ol.SionnaDecoder(encoder), call, name, values.astype(np.float32)


def test_every_form_of_input_gives_the_same(case):
    block, call, _, values = case
    expected, read_only = call(block, values), values.copy()
    read_only.flags.writeable = False
    strided, reversed_ = np.repeat(values, 2, axis=1)[:, ::2], values[::-1, ::-1].copy()[::-1, ::-1]
    typed = [values.astype(dtype) for dtype in (np.int8, np.int64, np.float16, ">f8", np.longdouble)]
    tensors = tensor(values), tensor(values, "bfloat16")
    for form in values.tolist(), read_only, strided, reversed_, np.asfortranarray(values), *typed, *tensors:
        np.testing.assert_array_equal(call(block, form), expected)
    np.testing.assert_array_equal(call(block, values[1]), expected[1])
    np.testing.assert_array_equal(call(block, values.reshape(2, 1, 2, -1)), expected.reshape(2, 1, 2, -1))
    assert call(block, np.zeros((3, 0, values.shape[1]))).shape == (3, 0, expected.shape[1])


def test_blocks_are_pickled_and_shared_between_threads(case):
    block, call, _, values = case
    copy, batches = pickle.loads(pickle.dumps(block)), [np.tile(row, (30, 1)) for row in values] * 4
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda batch: call(copy, batch), batches))
    np.testing.assert_array_equal(found, [call(block, batch) for batch in batches])


def test_a_bad_array_is_refused_by_name(case):
    block, call, name, values = case
    spoilt = [np.where(np.arange(values.shape[1]) == 7, bad, values) for bad in (np.nan, 2, -1, 0.5, np.inf)]
    wrong = [values[:, 1:], values.T, 1.0, [], None, values.astype(str), [[0], [0, 1]], spoilt[0]]
    for bad in wrong + spoilt * (name == "bits") + [values * 1j] * (name != "x"):
        with pytest.raises(ValueError, match=rf"^{name}\b"):
            call(block, bad)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: ol.LdpcCode(600), "rate"),
        (lambda: ol.LdpcCode(600.5, 0.5), "length"),
        (lambda: ol.LdpcCode(600, np.nan), "rate"),
        (lambda: ol.LdpcCode(600, 0.99), "rate"),
        (lambda: ol.LdpcCode(600, 0.5, information_bits=200), "information_bits"),
        (lambda: ol.LdpcCode(20_000, 0.5), "TransportBlock"),
        (lambda: CODE.decode(np.ones(600), iterations=0), "iterations"),
        (lambda: ol.Interleaver(0), "length"),
        (lambda: ol.Interleaver(9, "row-column"), "depth"),
        (lambda: ol.Interleaver(8, "symbol"), "qam"),
        (lambda: ol.Interleaver(8, qam=4), "qam"),
        (lambda: ol.Interleaver(9, "symbol", qam=4), "length"),
        (lambda: ol.Interleaver(8, "symbol", qam=4, codeword_length=9), "codeword_length"),
        (lambda: ol.TransportBlock(304, 601, 4), "coded_bits"),
        (lambda: ol.TransportBlock(90_000, 4, 4), "coded_bits"),
        (lambda: ol.TransportBlock(304, 600, 12), "qam"),
        (lambda: ol.TransportBlock(304, 600, 4, rate=658), "rate"),
        (lambda: BLOCK.encode(np.ones(304), 4), "redundancy_version"),
        (lambda: BLOCK.decode([np.ones(600)], [0, 2]), "redundancy_versions"),
        (lambda: BLOCK.decode([np.ones(600), np.ones((2, 600))], [0, 2]), "llrs"),
        (lambda: BLOCK.decode([], []), "llrs"),
    ],
)
def test_a_bad_argument_is_refused_by_name(call, name):
    with pytest.raises(ValueError, match=name):
        call()


@pytest.mark.parametrize("options", [{"num_bits_per_symbol": 4}, {"bg": "bg1"}])
@pytest.mark.parametrize("info", [True, False])
@pytest.mark.parametrize("hard", [True, False])
def test_sionna_decoder_has_sionnas_shapes_signs_and_dtypes(options, info, hard):
    encoder, bits = sionna_blocks.encoder(300, 600, **options), random_bits(2, 3, 300)
    words = sionna_blocks.eager(encoder)(bits)
    logits = tensor(-noisy(words, 6))
    decoder = ol.SionnaDecoder(encoder, hard_out=hard, return_infobits=info)
    ours = decoder(logits)
    theirs = sionna_blocks.decoder(encoder, 1, hard_out=hard, return_infobits=info)(logits)
    assert (type(ours), ours.shape, ours.dtype) == (type(theirs), theirs.shape, theirs.dtype)
    np.testing.assert_array_equal(ours if hard else ours > 0, bits if info else words)
    assert hard or (
        np.abs(np.asarray(ours)).max() <= 20 and np.unique(np.asarray(decoder(logits, num_iter=1))).size > 20
    )


def test_sionna_decoder_has_no_more_errors_and_keeps_the_precision(encoder):
    bits = random_bits(300, 300)
    logits = -noisy(sionna_blocks.eager(encoder)(bits), 2.8)
    found = np.asarray(ol.SionnaDecoder(encoder, precision="double")(logits))
    ours, theirs = (
        (found != bits).any(1),
        (sionna_blocks.eager(sionna_blocks.decoder(encoder, 20))(logits) != bits).any(1),
    )
    assert found.dtype == np.float64 and theirs.sum() > 15
    assert stats.binomtest(int(np.sum(ours & ~theirs)), int(np.sum(ours != theirs)), alternative="greater").pvalue > 0.5


def test_the_manuals_examples_run():
    page = (Path(__file__).parents[2] / "docs" / "coding.md").read_text(encoding="utf-8")
    examples = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    assert examples
    exec("\n".join(examples), {})  # here, where Sionna is already imported


@only_tensorflow
def test_sionna_decoder_runs_in_a_graph_and_says_what_it_cannot_do(encoder):
    decoder, bits = ol.SionnaDecoder(encoder), tensor(random_bits(5, 300))
    logits = 8 * encoder(bits) - 4
    graph = tf.function(lambda x: decoder(x), input_signature=[tf.TensorSpec([None, 600])])
    assert graph.get_concrete_function().output_shapes.as_list() == [None, 300]
    np.testing.assert_array_equal(graph(logits), bits)
    with pytest.raises(ValueError, match="logits must have shape"):
        tf.function(decoder)(bits)
    with pytest.raises(NotImplementedError, match="XLA"):
        tf.function(lambda x: graph(x + 0) + decoder(x), jit_compile=True)(logits)
    for call in decoder, graph:
        with pytest.raises(NotImplementedError, match="no gradient"), tf.GradientTape() as tape:
            tape.watch(logits)
            tape.gradient(call(logits), logits)


@only_torch
def test_sionna_decoder_runs_under_torch_compile_and_has_no_gradient(encoder):
    decoder, bits = ol.SionnaDecoder(encoder), tensor(random_bits(5, 300))
    logits = (8 * encoder(bits) - 4).requires_grad_()
    np.testing.assert_array_equal(torch.compile(lambda x: decoder(2 * x), backend="eager")(logits).detach(), bits)
    with pytest.raises(NotImplementedError, match="no gradient"):
        decoder(logits).sum().backward()
