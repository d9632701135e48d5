"""What a study or a link means by the keys that it leaves out."""

import numpy as np
import pytest

import otfs_link as ol
from tests.helpers import counts, frames, gaussian, quick_run, small_study

FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 4}
WIDE = {"delay_bins": 256, "doppler_bins": 16, "guard": 16, "qam": 64}
AWGN = {"profile": "awgn"}


def gets_its_bits_back(link):
    bits = np.random.default_rng(0).integers(2, size=link.information_bits)
    return (link.receive(link.transmit(bits), 1e-3, ol.Paths([1], [0], [0])).bits == bits).all()


def test_a_bare_receiver_is_soft_turbo_and_is_named_after_its_waveform():
    bare = [{}, {"waveform": "ofdm"}, {"waveform": {"kind": "afdm", "span": "block"}}, {"name": "mine"}]
    names = ["otfs", "ofdm", "afdm", "mine"]
    spelled = [keys | {"kind": "soft-turbo", "name": name} for keys, name in zip(bare, names, strict=True)]
    first, second = (quick_run(small_study(snr_db=6, stop=frames(5), receiver=each)) for each in (bare, spelled))
    assert [point["receiver"] for point in first] == names and counts(first) == counts(second)
    assert ol.Link(FRAME, receiver={"waveform": "ofdm"}).receiver.kind == "soft-turbo"


@pytest.mark.parametrize("rate", [0.02, 0.1, 1 / 3, 0.5, 0.9, 0.95])
@pytest.mark.parametrize("frame", [WIDE, WIDE | {"delay_bins": 101, "doppler_bins": 7, "qam": 4}], ids=["wide", "odd"])
def test_without_a_length_the_fewest_equal_codewords_fill_the_frame(frame, rate):
    link = ol.Link(frame, {"rate": rate})
    length = link.capacity // link.codewords
    assert link.codewords == -(-link.capacity * rate // 8448)
    assert abs(link.information_bits / link.codewords - length * rate) <= 1
    assert link.information_bits / link.codewords / length <= 0.95
    assert gets_its_bits_back(link)


def test_a_rate_of_0_95_is_never_rounded_past_the_highest():
    for rows in range(500, 520):
        link = ol.Link({"delay_bins": rows, "doppler_bins": 1, "guard": 0, "qam": 4}, {"rate": 0.95})
        assert link.information_bits == 2 * rows * 19 // 20


def test_each_receiver_gets_codewords_of_its_own_length(recwarn):
    study = small_study(code={"rate": 0.5}, snr_db=4, stop=frames(20))
    found = quick_run(study)
    assert not recwarn
    for index, length in enumerate([27 * 8 * 2, 32 * 8 * 2]):
        alone = study.vary({"code.length": length, "receiver": study.receiver[index]})
        assert found[index]["bits"] == 20 * length // 2 and counts(found)[index] == counts(quick_run(alone))[0]


@pytest.mark.parametrize(("rate", "codewords"), [(0.2, 2), (0.3, 2), (1 / 3, 1), (0.5, 2)])
def test_sionnas_back_end_gets_codewords_that_need_no_repeated_bits(rate, codewords):
    """Below a rate of 1/3 that takes base graph 2, with at most 3824 information bits."""
    assert ol.Link(WIDE, {"rate": rate, "backend": "sionna"}).codewords == codewords


@pytest.mark.parametrize("rows", range(1100, 1106))
@pytest.mark.parametrize("rate", [0.2, 1 / 3])
def test_rounding_never_takes_a_rate_below_what_sionna_accepts(rate, rows):
    frame = {"delay_bins": rows, "doppler_bins": 7, "guard": 0, "qam": 4}
    link = ol.Link(frame, {"rate": rate, "backend": "sionna"})
    assert link.information_bits == pytest.approx(rate * link.capacity, abs=2 * link.codewords)


@pytest.mark.parametrize("build", [ol.Link, lambda frame, code: small_study(frame=frame, code=code, channel=AWGN)])
def test_a_frame_that_is_too_small_for_any_codeword_is_refused(build):
    with pytest.raises(ol.StudyError, match=r"^code.rate: .*4 information bits.*the frame holds 8 bits"):
        build({"delay_bins": 4, "doppler_bins": 1, "guard": 0, "qam": 4}, {"rate": 0.5})


def test_filler_gives_a_warning_and_is_not_charged_to_ebn0():
    keys = {"channel": AWGN, "snr_db": None, "ebn0_db": 3, "stop": frames(1), "receiver": {"kind": "lmmse"}}
    with pytest.warns(ol.StudyWarning, match="leave 44% of a frame's 432 bits to filler.*leave out code.length"):
        (point,) = quick_run(small_study(code={"length": 240, "rate": 0.5}, **keys))
    assert point["snr_db"] == pytest.approx(3)  # Each symbol of the codeword carries one information bit.
    assert point["bits"] == 120


def test_a_little_filler_gives_no_warning(recwarn):
    assert ol.Link(FRAME, {"length": 400, "rate": 0.5}).energy_per_bit == pytest.approx(1)
    assert not recwarn


@pytest.mark.parametrize("csi", ["estimated", "basis-expansion"])
@pytest.mark.parametrize(
    ("waveform", "guard", "data_rows"),
    [("otfs", 5, 32 - 11), ("otfs", 11, 32 - 11), ("otfs", 13, 32 - 13), ("ofdm", 5, 32 - 6), ("ofdm", 8, 32 - 8)],
)
def test_pilots_that_outgrow_the_guard_take_room_from_the_data(waveform, guard, data_rows, csi):
    """Six taps need eleven rows of OTFS, or six subcarriers."""
    link = ol.Link(FRAME | {"guard": guard}, receiver={"waveform": waveform, "csi": csi}, spread=ol.Spread(5, 0.2))
    assert link.capacity == data_rows * 8 * 2
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=link.information_bits)
    received = ol.propagate(link.transmit(bits), ol.Paths([0.9, 0.4j], [0, 5], [0.1, -0.2]), link.grid)
    np.testing.assert_array_equal(link.receive(received + 0.01 * gaussian(rng, link.samples), 1e-4).bits, bits)


def test_pilots_that_leave_no_room_are_refused():
    with pytest.raises(ol.StudyError, match=r"^frame.delay_bins: the pilots take 33 rows"):
        ol.Link(FRAME | {"guard": 16}, receiver={"csi": "estimated"}, spread=ol.Spread(16, 0.2))
