"""Pulses, ODDM and Zak-OTFS, against their equations in continuous time."""

import numpy as np
import pytest
import scipy.signal

import otfs_link as ol
from tests.helpers import SIGMAS, counts, frames, gaussian, quick_run

STEPS = 16  # of the direct simulations, in a sample
FILTERS = ["sinc", "rrc", "gaussian", "gaussian-sinc"]


def root_raised_cosine(t, b):
    t = t + 1e-7
    return (np.sin(np.pi * t * (1 - b)) + 4 * b * t * np.cos(np.pi * t * (1 + b))) / (
        np.pi * t * (1 - (4 * b * t) ** 2)
    )


def w1(name):
    return {
        "sinc": np.sinc,
        "rrc": lambda t: root_raised_cosine(t, 0.3),
        "gaussian": lambda t: (2 * 1.584 / np.pi) ** 0.25 * np.exp(-1.584 * t**2),
        "gaussian-sinc": lambda t: 1.0278 * np.sinc(t) * np.exp(-0.044 * t**2),
    }[name]


def zak(name):
    return {"kind": "zak-otfs", "filter": name} | (
        {"delay_rolloff": 0.3, "doppler_rolloff": 0.3} if name == "rrc" else {}
    )


def in_continuous_time(pulse, q, paths, size, margin=60):
    """The matrix from the samples at the times q, through the pulse, the paths and the matched filter, to the same."""
    t = np.arange(q[0] - margin, q[-1] + margin, 1 / STEPS)[:, None]
    arrived = sum(
        gain * np.exp(2j * np.pi * doppler * (t - delay) / size) * pulse(t - delay - q)
        for gain, delay, doppler in zip(paths.gains, paths.delays, paths.dopplers, strict=True)
    )
    return pulse(t - q).T @ arrived / STEPS


def zak_directly(name, grid, paths):
    """Steps 1 to 4, as a matrix between the symbols, row after row."""
    size = grid.samples
    q = np.arange(-size, size + 1)
    nu = np.arange(-40, 40, 1 / STEPS)
    window = np.cos(2 * np.pi * np.outer(q / size, nu)) @ w1(name)(nu) / STEPS
    window = ((q >= -size // 2) & (q < size // 2)) * 1.0 if name == "sinc" else window
    row, column = np.divmod(np.arange(size), grid.doppler_bins)
    block, sample = np.divmod(q[:, None], grid.delay_bins)
    sending = (
        window[:, None]
        * (sample == row)
        * np.exp(2j * np.pi * block * column / grid.doppler_bins)
        / grid.doppler_bins**0.5
    )
    return sending.conj().T @ in_continuous_time(w1(name), q, paths, size, 600 if name == "sinc" else 60) @ sending


def twisted_convolution(grid, paths):
    """With the Gaussian's closed form."""
    rows, columns, size = grid.delay_bins, grid.doppler_bins, grid.samples
    k2, l2, k, l, n, m = np.ogrid[:rows, :columns, :rows, :columns, -3:4, -3:4]
    dk = k2 - k - n * rows
    dl = l2 - l - m * columns
    h = sum(
        gain * np.exp(-1.584 * ((dk - d) ** 2 + (dl - v) ** 2) / 2 - np.pi**2 * (v**2 + dk**2) / (2 * 1.584 * size**2))
        * np.exp(1j * np.pi * (dk * dl - d * v) / size)
        for gain, d, v in zip(paths.gains, paths.delays, paths.dopplers, strict=True)
    )  # fmt: skip
    return (
        (h * np.exp(2j * np.pi * (dl * (k + n * rows) / size + n * l / columns))).sum(axis=(4, 5)).reshape(size, size)
    )


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def study_of(receiver, paths, grid, **keys):
    listed = [
        {"gain": [gain.real, gain.imag], "delay_samples": delay, "doppler_bins": doppler}
        for gain, delay, doppler in zip(paths.gains.tolist(), paths.delays, paths.dopplers, strict=True)
    ]
    frame = {"delay_bins": grid.delay_bins, "doppler_bins": grid.doppler_bins, "guard": grid.guard, "qam": 16}
    return ol.Study(frame=frame, channel={"paths": listed}, receiver=receiver, **{"snr_db": [20]} | keys)


TWO_PATHS = ol.Paths([0.8, 0.3 - 0.5j], [0.4, 1.7], [1.3, -0.6])


@pytest.mark.parametrize("columns", [6, 5])
def test_zak_otfs_is_the_twisted_convolution_with_the_gaussians_closed_form(columns):
    grid = ol.Grid(8, columns, 2)
    expected = twisted_convolution(grid, TWO_PATHS)
    assert distance(ol.channel_matrix(TWO_PATHS, grid, waveform=zak("gaussian")).toarray(), expected) < 1e-3
    drawn = ol.draw_frames(
        study_of({"kind": "lmmse", "waveform": zak("gaussian")}, TWO_PATHS, grid), range(3), snr_db=99
    )
    heard = ol.demodulate(drawn.received, grid, zak("gaussian")).reshape(3, -1)
    assert distance(heard, drawn.symbols.reshape(3, -1) @ expected.T) < 1e-3


@pytest.mark.parametrize("name", FILTERS)
def test_each_filter_equals_its_direct_simulation(name):
    """The sinc's tails are cut 16 taps from the paths, beyond which lies 2 / (16 pi^2) of their energy."""
    grid = ol.Grid(16, 6, 2)
    found = ol.channel_matrix(TWO_PATHS, grid, waveform=zak(name)).toarray()
    assert distance(found, zak_directly(name, grid, TWO_PATHS)) < (
        (2 / 16 / np.pi**2) ** 0.5 if name == "sinc" else 3e-3
    )


@pytest.mark.parametrize("name", FILTERS)
def test_zaks_noise_is_coloured_and_its_filter_and_limit_are_the_dense_ones(name):
    grid = ol.Grid(48, 6, 2)
    paths = TWO_PATHS if name != "sinc" else ol.Paths(TWO_PATHS.gains, [0, 2], TWO_PATHS.dopplers / 4)
    study = study_of({"kind": "lmmse", "waveform": zak(name)}, paths, grid)
    matrix, colour = (
        ol.channel_matrix(each, grid, waveform=zak(name)).toarray() for each in (paths, ol.Paths(1, 0, 0))
    )
    whitening = np.linalg.inv(np.linalg.cholesky(0.01 * colour))
    drawn = ol.draw_frames(study, range(100), snr_db=20)
    heard = ol.demodulate(drawn.received, grid, zak(name)).reshape(100, -1)
    noise = (heard - drawn.symbols.reshape(100, -1) @ matrix.T) @ whitening.T
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(1, abs=SIGMAS / noise.size**0.5)

    white = whitening @ matrix
    errors = np.linalg.inv(white.conj().T @ white + np.eye(grid.samples))
    filtered = errors @ white.conj().T @ whitening @ heard[0]
    (ours,) = ol.replay(study, 0, snr_db=20).iterations
    mmse = (ours.variances / (1 + ours.variances)).ravel()
    assert mmse.mean() == pytest.approx(np.diag(errors).real.mean(), rel=0.03)
    assert np.mean(np.abs(ours.estimates.ravel() * (1 - mmse) - filtered) ** 2) < 0.05 * mmse.mean()

    rate = -np.linalg.slogdet(errors)[1] / np.log(2) / grid.samples / 8
    for share, lost in (0.99, 0), (1.01, 1):
        limit = study.vary(
            {"receiver.kind": "outage", "frame.qam": 256, "code": {"length": 8 * grid.samples, "rate": rate * share}}
        )
        assert quick_run(limit.vary({"stop": frames(1)}))[0]["frame_errors"] == lost


@pytest.mark.parametrize(("waveform", "keys"), [("oddm", {}), ("ofdm", {"pulse": "rrc", "rolloff": 0.25})])
def test_a_root_raised_cosine_equals_its_direct_simulation(waveform, keys):
    """The taps leave out a phase of pi times the Doppler and the distance from the path, as the sinc's do."""
    grid = ol.Grid(32, 4, 24)
    paths = ol.Paths(TWO_PATHS.gains, TWO_PATHS.delays + 11, TWO_PATHS.dopplers / 20)
    drawn = ol.draw_frames(study_of({"kind": "lmmse", "waveform": waveform} | keys, paths, grid), [0], snr_db=99)
    sent = ol.modulate(drawn.symbols[0], grid, waveform)
    rolloff = keys.get("rolloff", 0.1)
    arrived = (
        in_continuous_time(lambda t: root_raised_cosine(t, rolloff), np.arange(sent.size), paths, grid.samples) @ sent
    )
    expected = ol.demodulate(arrived, grid, waveform)
    assert distance(ol.demodulate(drawn.received[0], grid, waveform), expected) < 0.012
    assert distance(ol.demodulate(ol.propagate(sent, drawn.channels[0], grid), grid, waveform), expected) < 0.012


def test_oddm_is_rcp_otfs_on_its_pulse():
    grid = ol.Grid(32, 8, 9)
    paths = ol.Paths(TWO_PATHS.gains, TWO_PATHS.delays + 4, TWO_PATHS.dopplers)
    oddm, shaped = (
        [
            {key: value for key, value in point.items() if key not in ("waveform", "seconds")}
            for point in quick_run(study)
        ]
        for study in (
            study_of({"kind": "soft-turbo"} | keys, paths, grid, snr_db=[12], stop=frames(20))
            for keys in ({"waveform": "oddm"}, {"waveform": "rcp-otfs", "pulse": "rrc", "rolloff": 0.1})
        )
    )
    assert counts(oddm) == counts(shaped) and oddm[0]["bit_errors"] > 0


@pytest.mark.parametrize("waveform", ["oddm", "ofdm", zak("gaussian-sinc")])
def test_the_oversampled_signal_is_the_samples_on_their_pulse_and_comes_back(waveform):
    grid = ol.Grid(32, 4, 3, rolloff=0.35 if waveform == "ofdm" else 0)
    symbols = gaussian(np.random.default_rng(0), 32, 4)
    fine = ol.modulate(symbols, grid, waveform, oversampling=4)
    if isinstance(waveform, str):
        q = np.arange(-2 * (samples := fine.size // 4), 3 * samples)
        expected = (
            root_raised_cosine(np.arange(fine.size)[:, None] / 4 - q, grid.rolloff or 0.1)
            @ ol.modulate(symbols, grid, waveform)[q % samples]
        )
        assert distance(fine, expected) < 1e-3
    plain = ol.demodulate(ol.modulate(symbols, grid, waveform), grid, waveform)
    np.testing.assert_allclose(ol.demodulate(fine, grid, waveform, oversampling=4), plain, atol=1e-5)


def test_the_amplifier_and_the_peaks_see_the_pulse():
    """A roll-off takes the peaks off a single carrier."""
    frame = {"delay_bins": 64, "doppler_bins": 8, "guard": 0, "qam": 4}
    receiver = {"kind": "lmmse", "waveform": "dft-s-ofdm"}
    radio = {"amplifier": "rapp", "backoff_db": 3}
    sinc, shaped = (
        ol.Link(frame, None, receiver | keys, radio=radio) for keys in ({}, {"pulse": "rrc", "rolloff": 0.5})
    )
    bits = np.random.default_rng(0).integers(2, size=(200, shaped.information_bits))
    fine = ol.modulate(ol.map_qam(bits, 4).reshape(200, 64, 8), shaped.grid, "dft-s-ofdm", oversampling=8)
    driven = fine * shaped.amplifier.input_gain
    output = driven / (1 + np.abs(driven) ** 4) ** 0.25
    assert -10 * np.log10(np.mean(np.abs(output) ** 2)) == pytest.approx(3, abs=0.05)
    frequencies, powers = scipy.signal.periodogram(output, 8 / 1.5, return_onesided=False, detrend=False)
    bands = [powers[:, np.abs(frequencies - centre) < 0.5].sum() for centre in (0, 10 / 9)]
    assert shaped.amplifier.aclr_db == pytest.approx(10 * np.log10(bands[0] / bands[1]), abs=0.3)
    matched = ol.demodulate(output * shaped.amplifier.output_gain, shaped.grid, "dft-s-ofdm", oversampling=8)
    assert distance(ol.demodulate(shaped.transmit(bits), shaped.grid, "dft-s-ofdm"), matched) < 2e-3
    assert shaped.amplifier.evm_percent < 0.6 * sinc.amplifier.evm_percent
    medians = [
        np.median(ol.plot_papr(link.grid, waveforms="dft-s-ofdm", qam=4, frames=20).axes[0].lines[0].get_xdata())
        for link in (sinc, shaped)
    ]
    assert medians[1] < medians[0] - 3


GAUSSIAN_WIDTH = 2 * 2.5758 * 1.584**0.5 / (2 * np.pi)  # 99 % of its energy


@pytest.mark.parametrize(
    ("keys", "extent"),
    [
        ({"waveform": "oddm"}, 1.1 * (1024 + 8)), ({"pulse": "rrc", "rolloff": 0.25}, 1.25 * 1024),
        ({"waveform": zak("sinc")}, 1024), ({"waveform": zak("gaussian")}, 1024 * GAUSSIAN_WIDTH**2),
    ],
)  # fmt: skip
def test_the_books_count_time_and_band(keys, extent):
    frame = {"delay_bins": 64, "doppler_bins": 16, "guard": 8, "qam": 16}
    link = ol.Link(frame, receiver={"kind": "lmmse"} | keys, transport={"bits_per_sample": 2})
    assert link.information_bits == pytest.approx(2 * extent, abs=2) and link.bits_per_sample == pytest.approx(
        2, abs=1e-3
    )
    sent = link.transmit(np.random.default_rng(0).integers(2, size=(100, link.information_bits)))
    assert np.sum(np.abs(sent) ** 2) / 100 / link.information_bits == pytest.approx(link.energy_per_bit, rel=0.01)


FADING = {
    "frame": {"delay_bins": 96, "doppler_bins": 16, "guard": 0, "qam": 16},
    "channel": {"profile": "eva", "max_doppler_hz": 1000, "delays": "fractional", "shift_samples": 0, "last_tap": 4},
    "transport": {"rate": 0.5, "transmissions": 2}, "stop": frames(40), "snr_db": [25],
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize("name", FILTERS)
def test_each_filter_has_both_estimators_antennas_and_harq(name):
    receivers = [
        {"name": csi, "kind": "soft-turbo", "waveform": zak(name), "csi": csi} for csi in ("data-aided", "read-off")
    ]
    ours, read_off = quick_run(ol.Study(receiver=receivers, antennas={"transmit": 2, "receive": 3}, **FADING))
    assert ours["first_fer"] == 0 == read_off["frame_errors"]
    least_db = -19 if name == "sinc" else -24  # a hundredth of the sinc lies beyond the pilot's rows
    assert ours["channel_nmse_db"] < min(read_off["channel_nmse_db"], least_db)


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_a_tilt_deepens_the_fade_that_zak_otfs_meets():
    """Its frame has the time 0 in its middle. With the sinc it is the single carrier's channel, but for the edges."""
    receivers = [
        {"name": "zak", "kind": "outage", "waveform": zak("sinc")},
        {"name": "rcp", "kind": "outage", "waveform": "rcp-otfs"},
    ]
    study = ol.Study(
        frame={"delay_bins": 32, "doppler_bins": 8, "guard": 0, "qam": 4}, code={"length": 512, "rate": 0.5},
        channel={"delays_ns": [0], "powers_db": [0], "paths_per_tap": 16, "max_doppler_bins": 1},
        snr_db=12, sampling={"method": "importance"}, stop=frames(400), receiver=receivers,
    )  # fmt: skip
    ours, plain = quick_run(study)
    assert ours["frame_errors"] > 40 and ours["fer"] < 3e-3
    assert ours["fer_low"] < plain["fer_high"] and plain["fer_low"] < ours["fer_high"]


@pytest.mark.parametrize("csi", ["perfect", "read-off"])
def test_a_link_sends_zak_otfs_through_the_users_own_channel_and_white_noise(csi):
    frame = {"delay_bins": 64, "doppler_bins": 32, "guard": 3, "qam": 16}
    link = ol.Link(frame, receiver={"kind": "lmmse", "waveform": "zak-otfs", "csi": csi}, spread=ol.Spread(3, 1.5))
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(3, link.information_bits))
    paths = ol.Paths([1, 0.3j], [0.2, 2.2], [1.3, -0.6])
    received = ol.propagate(link.transmit(bits), paths, link.grid) + 0.02 * gaussian(rng, 3, link.samples)
    assert np.mean(link.receive(received, 4e-4, paths if csi == "perfect" else None).bits != bits) < 2e-3


class Triangular(ol.Waveform):
    """A single carrier under a window of its own."""

    guard = "periodic"

    def to_blocks(self, symbols):
        return symbols

    def from_blocks(self, blocks):
        return blocks

    def pulse_spectrum(self, frequencies):
        return np.exp(-4 * frequencies**4)

    def window(self, times):
        return np.cos(np.pi / 2 * np.clip(times / 0.8, -1, 1)) ** 2


def test_a_users_waveform_may_have_a_filter_and_a_window():
    study = study_of({"kind": "soft-turbo", "waveform": Triangular()}, TWO_PATHS, ol.Grid(48, 8, 2), snr_db=[30])
    (point,) = quick_run(study.vary({"transport": {"rate": 0.5}, "stop": frames(20)}))
    assert point["frame_errors"] == 0 and point["bits_per_sample"] < 2


@pytest.mark.parametrize(
    ("receiver", "keys", "message"),
    [
        ({"waveform": "zak-otfs", "pulse": "rrc"}, {}, "pulse: .*has its own filter"),
        ({"waveform": {"kind": "zak-otfs", "delay_rolloff": 0.2}}, {}, 'applies only to filter = "rrc"'),
        ({"waveform": "zak-otfs", "sync": "preamble"}, {}, r'receiver\[0\].sync: does not work with "zak-otfs"'),
        ({"waveform": "zak-otfs"}, {"radio": {"linewidth_hz": 10}}, "radio.linewidth_hz: does not work"),
        ({"waveform": "ofdm", "csi": "read-off"}, {}, '"read-off" takes an embedded pilot'),
        ({"pulse": "rrc", "rolloff": 25}, {}, "rolloff"),
    ],
)
def test_what_cannot_work_is_refused(receiver, keys, message):
    with pytest.raises(ol.StudyError, match=message):
        study_of({"kind": "lmmse"} | receiver, ol.Paths(1, 0, 0), ol.Grid(32, 4, 3), **keys)


def test_a_rolloff_without_its_pulse_warns():
    with pytest.warns(ol.StudyWarning, match="no effect"):
        study_of({"kind": "lmmse", "rolloff": 0.2}, ol.Paths(1, 0, 0), ol.Grid(32, 4, 3))
