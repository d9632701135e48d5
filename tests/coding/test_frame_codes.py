import hashlib
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import otfs_link as ol
from codes import interleavers, sionna_blocks
from otfs_link.phy.coding.frame_coding import FrameCoding
from otfs_link.phy.coding.settings import CodeTable, Transport, check_tables, frame_qam
from tests.coding import clauses
from tests.helpers import frames, quick_run, small_study

ALL = np.arange(3)
IN_ORDER = {"interleaver": "none"}


def built(bits, code=None, transport=None):
    """A code on shuffled places, of which some stay empty, and the information of three frames."""
    rng, size = np.random.default_rng(bits), bits // 16 * 16 + 48
    places = rng.permutation(size)[:bits]
    made = contents(code, transport, bits).frame_code(places, size)
    return made, places, rng.integers(2, size=(3, made.info_bits), dtype=np.int8)


def heard(frames, mean, seed=None):
    """LLRs in steps, with their own noise if there is a seed."""
    noise = 0 if seed is None else np.sqrt(2 * mean) * np.random.default_rng(seed).standard_normal(frames.shape)
    return np.rint(8 * (np.where(frames < 0, -mean, mean) + noise)).clip(-127, 127).astype(np.int8)


@pytest.mark.parametrize(
    ("size", "digest"), [(7, "a46ac9d77737a696"), (3840, "33b20b57d91b9dd4"), (368_640, "fbf27a72cc6335df")]
)
def test_the_random_interleaver_is_the_one_of_stored_results(size, digest):
    assert hashlib.sha256(interleavers.random_permutation(size).astype("<u4")).hexdigest()[:16] == digest


@pytest.mark.skipif(sionna_blocks.ON_TORCH, reason="Sionna 2 draws another permutation")
@pytest.mark.parametrize("size", [1, 1001, 368_640])  # the largest has thousands of ties
def test_the_random_interleaver_is_that_of_sionna_1(size):
    from sionna.phy.fec.interleaving import RandomInterleaver

    theirs = sionna_blocks.eager(RandomInterleaver(seed=1))(np.arange(size)[None])[0]
    np.testing.assert_array_equal(ol.Interleaver(size).permutation, theirs)


@pytest.mark.parametrize(("size", "depth"), [(1000, 7), (1000, 250), (10, 64)])
def test_the_row_column_interleaver_is_sionnas(size, depth):
    from sionna.phy.fec.interleaving import RowColumnInterleaver

    theirs = sionna_blocks.eager(RowColumnInterleaver(depth))(np.arange(size)[None])[0]
    np.testing.assert_array_equal(ol.Interleaver(size, "row-column", depth=depth).permutation, theirs)


def test_coding_imports_no_framework():
    script = "import otfs_link as ol, sys; ol.LdpcCode(100, 0.5), ol.Interleaver(9), ol.SionnaDecoder\n"
    script += "assert not {'sionna', 'tensorflow', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("bits", "length", "rate"), [(1000, 301, 0.5), (2100, 1000, 0.05), (540_000, 8000, 0.8)])
def test_a_frame_is_codewords_and_padding_interleaved(bits, length, rate):
    code, places, info = built(bits, {"length": length, "rate": rate, "interleaver": "random"})
    words = ol.LdpcCode(length, rate).encode(info.reshape(3, code.codewords, -1)).reshape(3, -1)
    padding = np.random.default_rng(2).choice([1, 0], bits - words.shape[1])
    frames = code.encode(info)
    expected = np.zeros(frames.shape, bool)
    expected[:, places] = ol.Interleaver(bits).interleave(np.c_[words, np.tile(padding, (3, 1))])
    np.testing.assert_array_equal(frames < 0, expected)
    state, certain = code.start(3), np.zeros_like(frames)
    certain[:, places] = heard(frames, 99)[:, places]
    assert code.decode(state, ALL, heard(frames, 5), soft=True).all()
    np.testing.assert_array_equal(state.info, info)
    np.testing.assert_array_equal(code.feedback(state, ALL), certain)


def test_a_transport_frame_is_the_scrambled_block_in_each_version():
    code, places, info = built(20_002, transport={"mcs": 2, "transmissions": 5} | IN_ORDER)
    for transmission, version in enumerate([0, 2, 3, 1, 0]):
        expected = clauses.transport_block(info[1], 20_002, 2, 193 / 1024, 1, version)
        sent = code.encode(info, transmission)[1, places] < 0
        np.testing.assert_array_equal(sent, expected ^ clauses.gold_sequence(20_002, 2**15 + 1))


@pytest.mark.parametrize(
    ("tables", "mean"),
    [({"code": {"length": 300, "rate": 0.5}}, 1.9), ({"code": {"length": 900, "rate": 0.05}}, 0.1),
     ({"transport": {"rate": 0.5}}, 1.9)],
)  # fmt: skip
def test_a_frames_result_depends_on_neither_its_batch_nor_other_threads(tables, mean):
    code, _, info = built(2000, **tables)
    passes = [heard(code.encode(info), mean, seed) for seed in range(3)]

    def run(groups):
        state = code.start(3)
        for index, chosen in groups:
            code.decode(state, np.array(chosen), passes[index][chosen], soft=True)
            code.feedback(state, np.array(chosen))
        return state.info, state.solved, code.feedback(state, ALL), code.expected_errors(state, ALL)

    alone = [(0, [0]), (1, [0]), (1, [1]), (2, [1]), (2, [2]), (1, [2])]
    mixed = [(0, [0]), (1, [0, 1]), (2, [1, 2]), (1, [2])]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_equal(*pool.map(run, [alone, mixed]))


def test_expected_and_counted_errors():
    code, _, info = built(2000, {"length": 301, "rate": 0.5})
    state = code.start(3)
    code.decode(state, ALL, heard(code.encode(info), 2.2, 0))
    assert state.solved.any() and not state.solved.all()
    doubts = 1 / (1 + np.exp(np.abs(state.output / 8))) * ~state.solved[..., None]
    np.testing.assert_allclose(code.expected_errors(state, ALL), doubts.mean(axis=(1, 2)), rtol=1e-4)
    wrong = (state.info != info).reshape(3, code.codewords, -1).any(axis=2)
    np.testing.assert_array_equal(code.codeword_errors(state, info), wrong.sum(axis=1))
    assert wrong.any() and not (wrong & state.solved).any()


def test_feedback_holds_a_bits_other_copies_and_not_its_own():
    code, places, info = built(
        4000, transport={"rate": 0.08, "transmissions": 2, "redundancy_versions": [0]} | IN_ORDER
    )
    state, sent = code.start(3), code.encode(info)
    buffer_size = state.transmission.code.length
    assert buffer_size < 4000 < 2 * buffer_size
    first, second, third = places[np.arange(4000).reshape(-1, 2).T.ravel()[[5, 5 + buffer_size, buffer_size - 1]]]
    # One known bit tells the code nothing about any other, so only its copies speak.
    llrs = np.zeros_like(sent)
    llrs[:, [first, second, third]] = heard(sent, 1)[:, [first, second, third]] * np.int8([1, 2, 3])
    for transmission, expected in enumerate([[16, 8, 0], [40, 32, 24]]):
        if transmission:
            code.retransmit(state, ALL, transmission)
        assert not code.decode(state, ALL, llrs, soft=True).any()
        agreeing = code.feedback(state, ALL) * np.where(sent < 0, -1, 1)
        np.testing.assert_allclose(agreeing[:, [first, second, third]], [expected] * 3, atol=1)


@pytest.mark.parametrize("soft", [False, True])
def test_a_retransmission_adds_to_the_soft_buffer_and_solved_codewords_are_fed_back(soft):
    code, places, info = built(20_002, transport={"rate": 0.64, "transmissions": 2} | IN_ORDER)
    state, llrs, chosen = code.start(3), heard(code.encode(info), 2, 0), np.array([0, 2])
    llrs[:, places[:10_000]] = heard(code.encode(info), 9)[:, places[:10_000]]
    assert not code.decode(state, ALL, llrs, soft).any()
    assert state.solved.tolist() == [[True, False]] * 3 and code.codeword_errors(state, info).tolist() == [1] * 3
    code.retransmit(state, chosen, 1)
    again = code.encode(info[chosen], 1)
    certain = heard(again, 99)[:, places]
    np.testing.assert_array_equal(code.feedback(state, chosen)[:, places[:10_000]], certain[:, :10_000])
    assert code.decode(state, chosen, heard(again, 1.5, 1), soft).all()
    assert code.codeword_errors(state, info).tolist() == [0, 1, 0]
    np.testing.assert_array_equal(code.feedback(state, chosen)[:, places], certain)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("fault", ["a codeword's CRC", "the block's CRC"])
def test_a_retransmission_mends_codewords_that_passed_their_parity_checks(fault, soft, monkeypatch):
    code, _, info = built(20_002, transport={"rate": 0.64, "transmissions": 2, "redundancy_versions": [0]})
    segments = code._segments(info)
    if fault == "a codeword's CRC":
        segments[:, 0, 100] ^= 1
    else:
        segments[:, 0] = code._segments(1 - info)[:, 0]
    with monkeypatch.context() as patch:
        patch.setattr(code, "_segments", lambda _: segments)
        wrong = code.encode(info)
    state = code.start(3)
    assert not code.decode(state, ALL, heard(wrong, 4), soft).any()
    assert not state.solved[:, 0].any() and np.count_nonzero(np.abs(code.feedback(state, ALL)) == 127) <= 3 * 10_002
    code.retransmit(state, ALL, 1)
    assert code.decode(state, ALL, heard(code.encode(info, 1), 12), soft).all()
    np.testing.assert_array_equal(state.info, info)


def test_silence_passes_no_crc():
    code, _, info = built(2000, transport={"mcs": 5})
    assert not code.decode(code.start(3), ALL, 0 * code.encode(info)).any()


def test_exactly_the_codes_that_fail_without_noise_get_a_warning():
    verdicts = set()
    for length, rate in [(n, r) for n in (20, 40, 100, 140, 200, 300, 320, 1000) for r in (0.6, 0.9, 0.93, 0.95)]:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            code, _, _ = built(40 * length, {"length": length, "rate": rate})
        info, state = np.random.default_rng(0).integers(2, size=(3, code.info_bits), dtype=np.int8), code.start(3)
        code.decode(state, ALL, heard(code.encode(info), 99))
        assert any("cannot be decoded" in str(w.message) for w in warned) == (state.info != info).any(), (length, rate)
        verdicts.add(bool(warned))
    assert verdicts == {False, True}


def test_a_block_that_its_versions_cannot_deliver_gets_a_warning():
    with pytest.warns(ol.StudyWarning, match="cannot be decoded.*version 0"):
        contents(None, {"mcs": 28, "redundancy_versions": [2]}, 14_400, qam_bits=6)
    with warnings.catch_warnings(action="error"):
        for mcs in 0, 16, 28:
            contents(None, {"mcs": mcs}, 14_400)


def contents(code, transport, bits=7200, qam_bits=2):
    tables = code and CodeTable(**code), transport and Transport(**transport)
    check_tables(*tables)
    return FrameCoding(*tables, bits, bits // qam_bits, qam_bits, layers=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Transport(mcs=29), "mcs: must be from 0 to 28 with mcs_table = 1"),
        (lambda: Transport(mcs=28, mcs_table=2), "mcs: must be from 0 to 27"),
        (lambda: Transport(mcs=-1), "mcs: must be from 0"),
        (lambda: Transport(), "mcs: give either"),
        (lambda: Transport(mcs=1, rate=0.5), "rate: .*remove"),
        (lambda: Transport(rate=0.5, mcs_table=2), "mcs_table: "),
        (lambda: Transport(mcs=1, redundancy_versions=[0, 4]), r"redundancy_versions\[1\]: "),
        (lambda: Transport(mcs=1, redundancy_versions=[]), "redundancy_versions: "),
        (lambda: frame_qam(4, Transport(mcs=16)), "frame.qam: .*means 16, not 4; remove"),
        (lambda: frame_qam(None, Transport(rate=0.5)), "frame.qam: this key is required"),
        (lambda: contents({"length": 100}, {"mcs": 1}), "code.length: .*remove"),
        (lambda: contents({"backend": "sionna"}, {"mcs": 1}), "code.backend: "),
        (lambda: contents({"interleaver": "row-column"}, {"mcs": 1}), "code.interleaver: "),
        (lambda: contents({"length": 100}, None), "code.rate: this key is required"),
        (lambda: contents(None, {"mcs": 1}, 32), "transport: .*larger frame"),
        (lambda: CodeTable(length=1000, rate=0.1, backend="sionna"), "rate: .*compiled"),
        (lambda: CodeTable(length=20_000, rate=0.5), r"length: .*\[transport\]"),
    ],
)
def test_a_mistake_names_its_key_and_the_remedy(call, message):
    with pytest.raises(ol.StudyError, match=f"^{message}"):
        call()


@pytest.mark.parametrize("tables", [{"code": {"length": 400, "rate": 0.5}}, {"code": {}, "transport": {"rate": 0.5}}])
def test_the_layer_order_reaches_the_decoder(tables):
    """With few decoder iterations, the order that converges sooner loses fewer frames."""
    study = small_study(**tables, snr_db=8, receiver={"kind": "lmmse"}, stop=frames(300)).vary({"code.iterations": 2})
    (standard,), (better,) = (quick_run(study.vary({"code.layer_order": each})) for each in ("standard", None))
    assert better["frame_errors"] < 0.9 * standard["frame_errors"]
    with pytest.raises(ol.StudyError, match='layer_order: applies only to backend = "compiled"'):
        CodeTable(backend="sionna", layer_order="least-punctured")
