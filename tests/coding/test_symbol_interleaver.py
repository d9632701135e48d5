"""`interleaver = "symbol"`: the clause's bit interleaver, then one order of whole symbols."""

import numpy as np
import pytest

import otfs_link as ol
from tests.coding import clauses
from tests.helpers import WAVEFORMS, frames, gaussian, quick_run, small_study

FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 3, "qam": 16}
CODE = {"code": {"length": 302, "rate": 0.5, "interleaver": "symbol"}}
TRANSPORT = {"transport": {"rate": 0.5, "interleaver": "symbol"}}


def random_bits(*shape):
    return np.random.default_rng(shape).integers(2, size=shape, dtype=np.int8)


def shuffled(bits, qam_bits):
    symbols = bits.reshape(-1, qam_bits)
    return symbols[ol.Interleaver(len(symbols)).permutation].ravel()


@pytest.mark.parametrize("qam_bits", [1, 2, 4, 6, 8, 10])
def test_the_block_is_clause_5_4_2_2_and_then_an_order_of_symbols(qam_bits):
    length, size = 120, 3 * 120 + 5 * qam_bits
    expected = np.arange(size)
    for start in range(0, 3 * length, length):
        for j in range(length // qam_bits):
            for i in range(qam_bits):
                expected[start + i + j * qam_bits] = start + i * length // qam_bits + j
    mixer = ol.Interleaver(size, "symbol", qam=2**qam_bits, codeword_length=length)
    np.testing.assert_array_equal(mixer.permutation, shuffled(expected, qam_bits))


def test_codewords_that_share_symbols_still_fill_the_most_reliable_bits_first():
    places = ol.Interleaver(606, "symbol", qam=64, codeword_length=100).deinterleave(np.arange(606))
    assert np.unique(places).size == 606
    for word in places[:600].reshape(6, 100):
        assert (np.diff(word % 6) >= 0).all() and np.unique(word // 6).size <= 18


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("tables", [CODE, TRANSPORT])
def test_a_link_sends_those_symbols_row_by_row_with_the_layers_in_turn(tables, layers):
    link = ol.Link(FRAME, antennas={"transmit": layers, "receive": layers}, **tables)
    bits = random_bits(link.information_bits)
    if tables is CODE:
        words = ol.LdpcCode(302, 0.5).encode(bits.reshape(link.codewords, -1)).ravel()
        padding = np.random.default_rng(2).choice([1, 0], link.capacity - words.size)
        sent = ol.Interleaver(link.capacity, "symbol", qam=16, codeword_length=302).interleave(np.r_[words, padding])
    else:
        block = clauses.transport_block(bits, link.capacity, 4, 0.5, layers, 0)
        sent = shuffled(block ^ clauses.gold_sequence(link.capacity, 2**15 + 1), 4)
    symbols = ol.map_qam(sent, 16).reshape(29, 8, layers).transpose(2, 0, 1)
    expected = [ol.modulate(layer, link.grid) / layers**0.5 for layer in symbols]
    np.testing.assert_allclose(link.transmit(bits).reshape(layers, -1), expected, atol=1e-5)


@pytest.mark.parametrize("tables", [CODE, TRANSPORT])
@pytest.mark.parametrize(
    "receiver",
    [
        *({"kind": "soft-turbo", "waveform": waveform} for waveform in WAVEFORMS),
        {"kind": "turbo-rake"},
        {"kind": "soft-turbo", "csi": "data-aided"},
        {"kind": "ofdm", "csi": "estimated", "pilots": "dmrs"},
    ],
)
def test_every_waveform_and_pilot_pattern_gets_its_bits_back(receiver, tables):
    link = ol.Link(FRAME, receiver=receiver, spread=ol.Spread(1, 0.1), **tables)
    bits = random_bits(2, link.information_bits)
    received = link.transmit(bits) + 0.1 * gaussian(np.random.default_rng(0), 2, link.samples)
    found = link.receive(received, 0.01, None if "csi" in receiver else ol.Paths([1], [0], [0]))
    assert found.solved.all() and (found.bits == bits).all()


def test_spread_code_blocks_outlive_a_fade_and_retransmissions_add_up():
    frame, rng = FRAME | {"delay_bins": 512}, np.random.default_rng(0)
    solved = {}
    for interleaver in "none", "symbol":
        transport = {"rate": 0.6, "interleaver": interleaver, "transmissions": 2}
        link = ol.Link(frame, receiver={"kind": "ofdm"}, transport=transport)
        bits = random_bits(link.information_bits)
        # Two paths that cancel a quarter into the frame, within the first of two code blocks.
        fading = ol.Paths([1, -np.exp(-0.4j * np.pi)], [0, 0], [0, 0.8])
        noise = 0.25 * gaussian(rng, link.samples)
        faded = ol.propagate(link.transmit(bits), fading, link.grid) + noise
        solved[interleaver] = link.receive(faded, 0.25**2, fading).solved
        found = None
        for transmission in 0, 1:
            received = link.transmit(bits, transmission) + 0.5 * gaussian(rng, link.samples)
            found = link.receive(received, 0.25, ol.Paths([1], [0], [0]), previous=found)
            assert found.solved == transmission
        np.testing.assert_array_equal(found.bits, bits)
    assert solved == {"none": False, "symbol": True}


@pytest.mark.parametrize(("tables", "other"), [(CODE, "random"), (TRANSPORT, "none")])
def test_a_sweep_of_the_placing_has_the_points_of_each_study(tables, other, tmp_path):
    ((name, table),) = tables.items()
    keys = {"snr_db": [3], "stop": frames(20), "receiver": [{"kind": "lmmse"}]}
    swept = quick_run(small_study(**keys, **tables, sweep={f"{name}.interleaver": [other, "symbol"]}))
    plain = {key: value for key, value in table.items() if key != "interleaver"}
    alone = [
        quick_run(small_study(**keys, **{name: each}))[0]["bit_errors"]
        for each in (plain | {"interleaver": other}, plain)
    ]
    assert [point["bit_errors"] for point in swept] == alone and alone[0] != alone[1]
    swept.report(tmp_path / "report.html")
    assert f"The interleaver was {other} or symbol" in (tmp_path / "report.html").read_text("utf-8")
