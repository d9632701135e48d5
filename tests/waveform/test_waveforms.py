import functools

import numpy as np
import pytest
from scipy import linalg

import otfs_link as ol
from tests.helpers import SIGMAS, WAVEFORMS, counts, frames, gaussian, quick_run, small_study


def dft(size):
    return linalg.dft(size, scale="sqrtn")


def walsh(size):
    rows = linalg.hadamard(size)
    return rows[np.argsort(np.count_nonzero(np.diff(rows), axis=1))] / np.sqrt(size)


def chirp_signal(spans, guard, c1, c2):
    n, m = np.ogrid[-guard : len(spans), : len(spans)]
    # The prefix is the same sum, continued to negative n.
    return np.exp(2j * np.pi * (c1 * n**2 + c2 * m**2 + n * m / len(spans))) @ spans / np.sqrt(len(spans))


def equation(waveform, x, guard):
    keys = {"kind": waveform} if isinstance(waveform, str) else waveform
    (rows, bins), kind = x.shape, keys["kind"]
    if kind in ("afdm", "ocdm"):
        spans = x if keys.get("span") == "block" else x.reshape(-1, 1, order="F")
        size = len(spans)
        if kind == "ocdm":
            return chirp_signal(spans, guard, -0.5 / size, -0.5 / size) * np.exp(0.25j * np.pi)
        return chirp_signal(spans, guard, keys.get("c1", 1.5 / size), keys.get("c2", 0.5 / np.pi / size))
    blocks = x @ dft(bins).conj()
    if kind in ("otfs", "otsm"):
        return np.pad(blocks if kind == "otfs" else x @ walsh(bins), ((0, guard), (0, 0)))
    if kind in ("rcp-otfs", "rzp-otfs"):
        s = blocks.ravel(order="F")
        return np.r_[s[-guard:], s] if kind == "rcp-otfs" else np.r_[s, np.zeros(guard)]
    blocks = {"ofdm": dft(rows).conj() @ x, "dft-s-ofdm": x}.get(kind, blocks)
    return np.vstack([blocks[-guard:], blocks])


def fits(waveform, rows, bins):
    return not (waveform == "otsm" and bins & (bins - 1)) and not (waveform == WAVEFORMS[-1] and rows % 2)


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=str)
def test_each_transmitter_equals_its_equation(waveform):
    for rows, bins in (size for size in [(30, 14), (15, 4), (6, 32), (7, 2)] if fits(waveform, *size)):
        keys = {"delay_bins": rows, "doppler_bins": bins, "guard": 3, "qam": 16}
        link, grid = ol.Link(keys, receiver={"kind": "lmmse", "waveform": waveform}), ol.Grid(rows, bins, 3)
        bits = np.random.default_rng(rows).integers(2, size=link.information_bits)
        symbols = ol.map_qam(bits, 16).reshape(-1, bins)
        expected = equation(waveform, symbols, 3).ravel(order="F")
        np.testing.assert_allclose(ol.modulate(symbols, grid, waveform), expected, atol=1e-9)
        np.testing.assert_allclose(link.transmit(bits), expected, atol=1e-5)
        np.testing.assert_allclose(ol.demodulate(expected, grid, waveform)[: len(symbols)], symbols, atol=1e-9)
        assert link.bits_per_sample == bits.size / expected.size


def test_afdms_phases_hold_over_a_long_frame_and_follow_the_doppler():
    frame, spread = {"delay_bins": 512, "doppler_bins": 128, "guard": 31, "qam": 4}, ol.Spread(19, 15.8)
    link = ol.Link(frame, receiver={"kind": "lmmse", "waveform": {"kind": "afdm", "c2": 0.25}}, spread=spread)
    bits, size = np.random.default_rng(0).integers(2, size=link.information_bits), 512 * 128
    x, m = ol.map_qam(bits, 4).reshape(512, 128).ravel(order="F"), np.arange(size)
    for n in 1, size - 1:  # c1 = 35 / (2 K), in whole numbers
        turns = (35 * n * n + size // 2 * m**2 + 2 * n * m) % (2 * size) / (2 * size)
        assert link.transmit(bits)[31 + n] == pytest.approx(x @ np.exp(2j * np.pi * turns) / 256, abs=1e-5)


@pytest.mark.parametrize("csi", ["perfect", "estimated"])
@pytest.mark.parametrize("transmit", [1, 2])
def test_the_books_count_the_energy_that_is_sent(csi, transmit):
    frame, spread = {"delay_bins": 64, "doppler_bins": 16, "guard": 8, "qam": 4}, ol.Spread(2, 0.5)
    for waveform in WAVEFORMS[:9]:
        receiver = {"kind": "lmmse", "waveform": waveform, "csi": csi}
        link = ol.Link(frame, receiver=receiver, antennas={"transmit": transmit}, spread=spread)
        sent = link.transmit(np.random.default_rng(0).integers(2, size=(200, link.information_bits)))
        energies = np.sum(np.abs(sent.reshape(200, -1)) ** 2, axis=1) / link.information_bits
        assert abs(energies.mean() - link.energy_per_bit) < SIGMAS * energies.std() / np.sqrt(200) + 2e-3, waveform


def test_every_waveform_sees_the_same_channels():
    study = small_study(receiver=[{"kind": "lmmse", "waveform": name, "name": name} for name in WAVEFORMS[:9]])
    gains = [ol.replay(study, 5, snr_db=6, receiver=name).channel.gains for name in WAVEFORMS[:9]]
    assert all(np.array_equal(each, gains[0]) for each in gains)


class OwnOtfs(ol.Waveform):
    guard = "zero-rows"

    def to_blocks(self, symbols):
        return np.fft.ifft(symbols, axis=1, norm="ortho")

    def from_blocks(self, blocks):
        return np.fft.fft(blocks, axis=1, norm="ortho")


class CentredOfdm(ol.Waveform):
    guard = "block-prefix"

    def to_blocks(self, symbols):
        return np.fft.ifft(np.fft.ifftshift(symbols, axes=0), axis=0, norm="ortho")

    def from_blocks(self, blocks):
        return np.fft.fftshift(np.fft.fft(blocks, axis=0, norm="ortho"), axes=0)


def test_a_users_waveform_gets_the_receivers_of_its_built_in_twin():
    def study(waveform):
        receivers = [{"kind": kind, "waveform": waveform} for kind in ("lmmse", "soft-turbo", "outage")]
        return small_study(snr_db=4, code={"length": 216, "rate": 0.5}, stop=frames(60), receiver=receivers)

    own, built_in = quick_run(study(OwnOtfs())), quick_run(study("otfs"))
    assert [r["frame_errors"] for r in own[::2]] == [r["frame_errors"] for r in built_in[::2]]
    # Later passes on a failing frame amplify the rounding of an LLR.
    replay = functools.partial(ol.replay, snr_db=4, receiver="soft-turbo")
    frame = next(frame for frame in range(60) if len(replay(study("otfs"), frame).iterations) > 1)
    passes = [replay(study(each), frame).iterations[1] for each in (OwnOtfs(), "otfs")]
    np.testing.assert_allclose(passes[0].estimates, passes[1].estimates, atol=1e-4)
    assert own[0]["frame_errors"] > own[2]["frame_errors"] > 0
    assert counts(quick_run(study(OwnOtfs), workers=2)) == counts(own)


def test_a_users_subcarriers_each_get_their_own_variance():
    def variances(waveform):
        study = small_study(receiver={"kind": "lmmse", "waveform": waveform})
        return ol.replay(study, 0, snr_db=15).iterations[0].variances

    np.testing.assert_allclose(variances(CentredOfdm()), np.fft.fftshift(variances("ofdm"), axes=0), rtol=1e-4)


@pytest.mark.parametrize(
    ("forward", "back", "message"),
    [
        (np.fft.ifft, np.fft.fft, "not unitary: to_blocks multiplies the energy by 0.125"),
        (lambda x: x[::-1], lambda x: x, "not unitary: from_blocks does not undo"),
        (np.conj, np.conj, "not unitary: to_blocks is not linear"),
        (np.transpose, np.transpose, "must keep the shape"),
        (lambda x: x @ np.eye(3), lambda x: x, "to_blocks fails on an array"),
    ],
)
def test_a_map_that_is_not_unitary_is_refused(forward, back, message):
    class Faulty(ol.Waveform):
        guard = "frame-prefix"
        to_blocks, from_blocks = staticmethod(forward), staticmethod(back)

    with pytest.raises(ol.StudyError, match=rf"receiver\[0\].waveform: Faulty.*{message}"):
        small_study(receiver={"kind": "lmmse", "waveform": Faulty()})


@pytest.mark.parametrize(
    ("receiver", "changes", "message"),
    [
        ({"kind": "lmmse", "waveform": "otsm"}, {"frame.doppler_bins": 12}, "frame.doppler_bins.*such as 8 or 16"),
        ({"kind": "mpa", "waveform": "afdm"}, {}, r"receiver\[0\].waveform.*\"soft-turbo\""),
        ({"kind": "rake", "waveform": "cp-otfs"}, {}, '"otfs" and "otsm"'),
        ({"kind": "ofdm", "waveform": "otfs"}, {}, 'takes "ofdm"'),
        ({"kind": "single-tap", "waveform": "rcp-otfs"}, {}, "a guard on each block"),
        ({"kind": "lmmse", "waveform": WAVEFORMS[-1]}, {"frame.delay_bins": 33}, "even number"),
        ({"kind": "lmmse", "waveform": "adfm"}, {}, "did you mean 'afdm'"),
        ({"kind": "lmmse", "waveform": {"kind": "ofdm", "c1": 1}}, {}, r"receiver\[0\].waveform.c1"),
        ({"kind": "lmmse", "waveform": ol.Waveform()}, {}, "must set guard"),
        ({"kind": "lmmse", "pilots": "dmrs"}, {}, r"receiver\[0\].pilots"),
        ({"kind": "mpa"}, {"antennas.receive": 2}, "one antenna"),
    ],
)
def test_what_cannot_work_is_refused_with_what_would(receiver, changes, message):
    with pytest.raises(ol.StudyError, match=message):
        small_study().vary({"receiver": receiver} | changes)


def test_papr_finds_the_peak_between_samples():
    tones = np.exp(2j * np.pi * np.outer(np.arange(-3, 4), np.arange(16) - 0.5) / 16).sum(axis=0)
    assert ol.papr_db(tones) == pytest.approx(10 * np.log10(7))
    assert ol.papr_db(tones, oversampling=1) == pytest.approx(10 * np.log10(np.abs(tones[0]) ** 2 / 7))
    assert ol.papr_db(gaussian(np.random.default_rng(0), 2, 3, 50)).shape == (2, 3)
    with pytest.raises(ValueError, match="signal"):
        ol.papr_db(np.zeros(4))


def test_the_papr_plot_puts_the_single_carrier_lowest(tmp_path):
    axes = ol.plot_papr(ol.Grid(32, 12, 2), tmp_path / "papr.png", qam=4, frames=40).axes[0]
    medians = {
        text.get_text(): np.median(line.get_xdata())
        for text, line in zip(axes.get_legend().get_texts(), axes.lines, strict=True)
    }
    assert len(medians) == 10 and min(medians, key=medians.get) == "dft-s-ofdm"
