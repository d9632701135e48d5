"""SionnaDecoder on every size of code and with every argument of Sionna's decoder, and without Sionna."""

import inspect
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import otfs_link as ol
from codes import sionna_blocks, tables
from codes.encoder import Encoder
from tests.helpers import small_study

LIFTINGS = sorted(base << power for base in (2, 3, 5, 7, 9, 11, 13, 15) for power in range(8) if base << power <= 384)
UPDATES = sionna_blocks.ldpc.decoding
BITS = np.random.default_rng(0).integers(2, size=(200, 200), dtype=np.int8)
WORDS = ol.LdpcCode(400, 0.5).encode(BITS)


@pytest.fixture(scope="module")
def encoder():
    return sionna_blocks.encoder(200, 400)


def logits(words, mean):
    return mean * (2 * words - 1) + np.sqrt(2 * mean) * np.random.default_rng(1).standard_normal(words.shape)


@pytest.mark.parametrize("graph", [1, 2])
def test_every_lifting_size_gives_soft_information_bits_at_the_lowest_rate(graph):
    seen = set()
    for k in (columns * z for z in LIFTINGS for columns in ([22] if graph == 1 else [6, 8, 9, 10])):
        code = tables.ldpc_code(k, k * (3 if graph == 1 else 5), graph)
        if k != code.info_columns * code.lifting and code.lifting in seen:
            continue
        seen.add(code.lifting)
        bits = np.random.default_rng(k).integers(2, size=(3, k), dtype=np.int8)
        words = np.empty((3, code.length), np.int8)
        Encoder(code).encode(bits, words.reshape(-1))
        sizes = {"k": k, "n": code.length, "z": code.lifting, "k_ldpc": code.info_columns * code.lifting}
        encoder = SimpleNamespace(**sizes, num_bits_per_symbol=None)  # Sionna's takes a second to build
        if sionna_blocks.ON_TORCH:
            encoder.register_buffer = None
        found = np.asarray(ol.SionnaDecoder(encoder, hard_out=False)(logits(words, 6)))
        np.testing.assert_array_equal(np.sign(found), 2 * bits - 1)
    assert sorted(seen) == LIFTINGS


def test_each_argument_of_sionnas_decoder_works_at_its_default(encoder):
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return {each.name: each.default for each in parameters if each.default is not each.empty}

    theirs = sionna_blocks.ldpc.LDPC5GDecoder
    decoder = ol.SionnaDecoder(encoder, **defaults(theirs.__init__))
    np.testing.assert_array_equal(decoder(logits(WORDS, 9), **defaults(theirs.call)), BITS)


@pytest.mark.parametrize(
    "keys",
    [
        *({"cn_update": rule} for rule in ("boxplus", "minsum", "min", "offset-minsum")),
        {"cn_update": UPDATES.cn_update_minsum, "vn_update": UPDATES.vn_update_sum},
        {"cn_schedule": "layered", "prune_pcm": False, "c2v_callbacks": [], "device": "cpu", "llr_max": None},
    ],
)
def test_other_values_decode_too(encoder, keys):
    np.testing.assert_array_equal(ol.SionnaDecoder(encoder, **keys)(logits(WORDS, 9)), BITS)


def test_minsum_gives_the_logits_of_sionnas_layered_minsum(encoder):
    keys = {"cn_update": "minsum", "cn_schedule": "layered", "hard_out": False, "num_iter": 1}
    given = np.rint(8 * logits(WORDS[:4], 1)) / 8
    theirs = sionna_blocks.eager(sionna_blocks.ldpc.LDPC5GDecoder(encoder, **keys))(given)
    np.testing.assert_allclose(ol.SionnaDecoder(encoder, **keys)(given), theirs, atol=1e-4)


def test_the_exit_curve_is_sionnas(encoder):
    keys = {"hard_out": False, "return_infobits": False, "llr_max": 1e4}
    theirs = sionna_blocks.for_rows(sionna_blocks.ldpc.LDPC5GDecoder(encoder, **keys), 400)
    ours = [ol.SionnaDecoder(encoder, **keys)]
    ours += [
        lambda given, rule=rule: -ol.LdpcCode(400, 0.5).decode(-given, decoder=rule).llrs
        for rule in ("min-star", "sum-product")
    ]

    def information(decoder, given):
        extrinsic = np.asarray(decoder(given)) - given
        return 1 - np.logaddexp(0, (1 - 2 * WORDS[:100]) * extrinsic).mean() / np.log(2)

    for mean, tolerance in (1, 0.03), (2, 0.03), (3, 0.05), (8, 1e-4), (32, 1e-4), (500.0, 1e-4):
        given = logits(WORDS[:100], mean)
        found = [information(decoder, given) for decoder in ours]
        np.testing.assert_allclose(found, information(theirs, given), atol=tolerance)


def test_llr_max_clips_what_goes_in_and_what_comes_out(encoder):
    given = 1e3 * (2.0 * WORDS - 1)
    for llr_max, largest in (5, 5), (50.0, 50), (None, 1e3 + 127 / 8):
        found = ol.SionnaDecoder(encoder, hard_out=False, llr_max=llr_max)(given)
        assert np.abs(np.asarray(found)).max() == largest
    given, plain = logits(WORDS, 2), ol.SionnaDecoder(encoder)
    clipped = np.asarray(ol.SionnaDecoder(encoder, llr_max=2)(given))
    assert (clipped == np.asarray(plain(given.clip(-2, 2)))).all() and (clipped != np.asarray(plain(given))).any()


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("cn_update", "identity", "compiled"),
        ("cn_update", lambda messages: messages, "compiled"),
        ("vn_update", "identity", "compiled"),
        ("cn_schedule", np.arange(8).reshape(2, 4), "layer by layer"),
        ("v2c_callbacks", [print], "compiled"),
        ("c2v_callbacks", [print], "compiled"),
        ("return_state", True, "keeps no messages"),
        ("msg_v2c", np.zeros((9, 1)), "keeps no messages"),
        ("harq_mode", True, "TransportBlock"),
        ("rv", [0, 2], "TransportBlock"),
        ("llr_max", 0, "above 0"),
        ("num_iter", "minsum", "by name"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(encoder, name, value, reason):
    with pytest.raises(ValueError, match=f"^{name} .*{reason}"):
        if name in ("msg_v2c", "rv"):
            ol.SionnaDecoder(encoder)(np.ones(400), **{name: value})
        else:
            ol.SionnaDecoder(encoder, **{name: value})


@pytest.mark.parametrize("hard_out", [False, True])
@pytest.mark.parametrize("return_infobits", [False, True])
def test_a_device_gives_the_cpus_result_where_the_logits_lie(hard_out, return_infobits):
    """The logits are of every scale, so that some codewords are tried again."""
    import torch

    encoder = SimpleNamespace(k=200, n=400, z=26, k_ldpc=260, num_bits_per_symbol=None, register_buffer=None)
    given = torch.tensor(logits(WORDS[:30], 2.5) * np.resize([1, 1e-3, 40], (30, 1)), dtype=torch.float32)
    on_card = torch.cuda.is_available()
    expected = ol.SionnaDecoder(encoder, 10, hard_out, return_infobits)(given)
    decoder = ol.SionnaDecoder(encoder, 10, hard_out, return_infobits, device=None if on_card else "torch")
    found = decoder(given.to("cuda" if on_card else "cpu"))
    assert found.is_cuda == on_card
    torch.testing.assert_close(found.cpu(), expected)
    with pytest.raises(ValueError, match=r'^device: must be "cpu", "cuda"'):
        ol.SionnaDecoder(encoder, device="gpu")


def test_an_undecodable_code_warns():
    with pytest.warns(ol.StudyWarning, match="cannot be decoded"):
        ol.SionnaDecoder(sionna_blocks.encoder(95, 100))


@pytest.mark.parametrize("problem", ["is not installed", "has Sionna 0.x", "neither is installed"])
def test_what_needs_sionna_says_what_is_missing(problem, encoder, monkeypatch, tmp_path):
    if "0.x" in problem:
        (tmp_path / "sionna").mkdir()
        (tmp_path / "sionna" / "__init__.py").write_text('__version__ = "0.19.2"')
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, "sionna")
    else:
        for name in ["tensorflow", "torch"] if "neither" in problem else ["sionna"]:
            monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"^SionnaDecoder needs .*{problem}.*pip install"):
        ol.SionnaDecoder(encoder)
    with pytest.raises(ol.StudyError, match=f"^code.backend: .*{problem}.*compiled"):
        small_study(code={"length": 200, "rate": 0.5, "backend": "sionna"})
