import numpy as np
import pytest
import scipy.signal
from scipy import stats

import otfs_link as ol
from otfs_link.ops.resampling import interpolated
from otfs_link.phy.sync.likelihood import PreambleModel
from otfs_link.phy.sync.search import Search
from otfs_link.phy.waveform.preamble import Preamble
from tests.helpers import SIGMAS, WAVEFORMS, gaussian

FRAME = {"delay_bins": 64, "doppler_bins": 16, "guard": 13, "qam": 16}
CODE = {"length": 1200, "rate": 0.5}
RECEIVER = {"kind": "soft-turbo", "csi": "data-aided", "sync": "preamble"}


def link_of(frame=FRAME, spread=(6, 1.0), antennas=None, **keys):
    return ol.Link(frame, CODE, RECEIVER | keys, spread=ol.Spread(*spread), antennas=antennas)


def stream(link, rng, gaps):
    """The frames' bits and starts, and their signal with these gaps around them."""
    bits = rng.integers(2, size=(len(gaps) - 1, link.information_bits))
    sent = link.transmit(bits)
    parts = [np.pad(each, [(0, 0)] * (each.ndim - 1) + [(gap, 0)]) for each, gap in zip(sent, gaps, strict=False)]
    starts = np.cumsum(gaps[:-1]) + link.samples * np.arange(len(bits))
    return bits, starts, np.concatenate([*parts, np.zeros((*sent.shape[1:-1], gaps[-1]))], axis=-1)


def turned(signal, hertz, link):
    return signal * np.exp(2j * np.pi * hertz / link.grid.sample_rate_hz * np.arange(signal.shape[-1]))


def assert_heard(found, bits, starts, within=0):
    assert len(found) == len(bits)
    np.testing.assert_allclose([each.start for each in found], starts, atol=within, rtol=0)
    assert all(each.solved and (each.bits == sent).all() for each, sent in zip(found, bits, strict=True))


@pytest.mark.parametrize("waveform", WAVEFORMS[:9])
def test_it_finds_the_first_path_the_offset_and_the_snr(waveform):
    link = link_of(waveform=waveform)
    rng = np.random.default_rng(1)
    bits, starts, sent = stream(link, rng, [300, 0, 41, 1000, 200])
    arrived = ol.propagate(sent, ol.Paths([0.3, 0.954j], [0, 4], [0.5, -0.2]), link.grid)
    found = link.scan(turned(arrived, -47e3, link) + 0.1 * gaussian(rng, sent.size), 50e3)
    assert_heard(found, bits, starts)
    np.testing.assert_allclose([each.frequency_offset_hz for each in found], -47e3 - 130, atol=150)
    np.testing.assert_allclose([each.snr_db for each in found], 20, atol=1.5)


@pytest.mark.parametrize(("scale", "kind"), [(1e-30, np.complex64), (3e30, np.complex64), (1e200, complex)])
def test_scale_and_a_strong_dc_offset_change_nothing(scale, kind):
    link = link_of()
    rng = np.random.default_rng(2)
    bits, starts, sent = stream(link, rng, [0, 13, 500, 0])
    heard = turned(sent, 9e3, link) + 0.1 * gaussian(rng, sent.size)
    found = link.scan(((heard + 8 - 5j) * scale).astype(kind), 20e3)
    assert_heard(found, bits, starts)
    np.testing.assert_allclose(
        [each.snr_db for each in found], [each.snr_db for each in link.scan(heard, 20e3)], atol=0.2
    )
    assert np.abs(ol.propagate(np.ones(99), found[0].channel, link.grid)[50] / scale) == pytest.approx(1, abs=0.05)


def test_frames_that_are_cut_off_are_left_out():
    link = link_of()
    bits, starts, sent = stream(link, np.random.default_rng(3), [0, 0, 0, 0, 0])
    for cut in 3, 100, 200, 700:
        assert_heard(link.scan(sent[cut : sent.size - 20 - cut]), bits[1:3], starts[1:3] - cut)
    assert link.scan(sent[:500]) == link.scan(np.zeros(0, complex)) == link.scan(np.zeros(9999)) == []


def test_no_frame_is_lost_or_doubled_where_the_pieces_of_a_long_recording_meet():
    link = link_of(frame=FRAME | {"doppler_bins": 8}, kind="lmmse")
    rng = np.random.default_rng(4)
    for lead in range(2**18 - 700, 2**18 + 400, 70):
        bits, starts, sent = stream(link, rng, [lead, 0, 0])
        assert_heard(link.scan(turned(sent, 2e5, link), 2.4e5), bits, starts)


@pytest.mark.slow
@pytest.mark.parametrize(("blocks", "qam", "ppm"), [(16, 256, 20), (512, 16, -20), (512, 64, 20)])
def test_a_clock_that_is_off_is_followed_even_on_one_tap(blocks, qam, ppm):
    link = link_of(FRAME | {"delay_bins": 128, "doppler_bins": blocks, "qam": qam}, (0, 0.0))
    rng = np.random.default_rng(5)
    bits, starts, sent = stream(link, rng, [500, 20, 20, 500])
    slowed = interpolated(sent, 0.3, sent.size, 1 + ppm * 1e-6)
    found = link.scan(turned(slowed, 3e3, link) + 0.03 * gaussian(rng, sent.size))
    assert_heard(found, bits, (starts - 0.3) / (1 + ppm * 1e-6), within=0.6)


def test_two_layers_on_three_antennas():
    link = link_of(spread=(3, 0.5), antennas={"transmit": 2, "receive": 3})
    rng = np.random.default_rng(6)
    bits, starts, sent = stream(link, rng, [50, 50, 50])
    arrived = ol.propagate(sent, ol.Paths(gaussian(rng, 2, 3, 2), [0, 3], [0.3, -0.4]), link.grid)
    assert_heard(link.scan(turned(arrived, 3e4, link) + 0.05 * gaussian(rng, *arrived.shape), 4e4), bits, starts)


def others_signals(count):
    rng = np.random.default_rng(7)
    noise = gaussian(rng, count)
    times = np.arange(count)
    yield noise
    yield noise + 100 * np.exp(0.37j * times)
    yield np.exp(2.9j * times)
    yield np.exp(0.4j * times) + np.exp(-1.1j * times) * (times // 3000 % 2)
    yield from (scipy.signal.lfilter(*scipy.signal.butter(4, width), noise) for width in (0.02, 0.1, 0.3))
    yield noise * 10 ** (3 * rng.random(count // 100).repeat(100))
    yield np.resize(Preamble(256, 0).chirps[:51], count) + 0.1 * noise
    plain = ol.Link(FRAME, receiver={"kind": "lmmse", "waveform": "ocdm", "csi": "data-aided"}, spread=ol.Spread(6, 1))
    yield plain.transmit(rng.integers(2, size=(count // plain.samples, plain.information_bits))).ravel()


@pytest.mark.parametrize("count", [30_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
def test_noise_tones_and_other_systems_hold_no_frame(count):
    link = link_of()
    assert [len(link.scan(signal, 50e3)) for signal in others_signals(count)] == [0] * 10


def test_a_frame_beyond_the_searched_offsets_is_not_reported_at_a_wrong_one():
    link = link_of()
    _, _, sent = stream(link, np.random.default_rng(8), [300, 300, 300])
    assert not any(link.scan(turned(sent, hertz, link), 10e3) for hertz in (3e4, -6e4, 1.5e5))


def test_in_noise_a_chirps_score_has_the_distribution_behind_its_threshold():
    search = Search(Preamble(256, 0), 1, 4, 0.1)
    noise = gaussian(np.random.default_rng(9), 1, 400, 8192).astype(np.complex64)
    (_, scores), _ = search._chirp_scores(noise + 30)
    scores = scores[::257]  # These share no sample.
    assert stats.kstest(scores / 256, stats.beta(2, 254).cdf).pvalue > 2 * stats.norm.sf(SIGMAS)
    assert stats.beta(2, 254).sf(search._chirp_thresholds[0, 0] / 256) == pytest.approx(
        (0.1 / search.cells / (4 * search.reach + 1)) ** 0.5
    )


def test_the_preambles_likelihood_is_that_of_a_dense_covariance():
    """A tap's covariance over time is the sinc of a flat Doppler spectrum, less its terms between two polynomials."""
    length, taps, cycles = 80, 3, 0.3
    model = PreambleModel(Preamble(length, 0), taps, cycles)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 7)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    tones = np.exp(1j * np.pi * cycles * np.outer(np.linspace(0, 1, 16), nodes))
    series = (tones * weights) @ np.polynomial.legendre.legvander(nodes, 7) * (np.arange(8) + 0.5)
    covariance = (polynomials * np.mean(np.abs(series) ** 2, axis=0)) @ polynomials.T
    covariance = covariance * (model.copies.T @ model.copies.conj()) / taps
    rng = np.random.default_rng(0)
    dc_tone = np.exp(0.3j * np.arange(length))
    received = (
        gaussian(rng, taps) @ model.copies * np.linspace(1, 0.4, length) + 2 * dc_tone + 0.1 * gaussian(rng, length)
    )

    def cost(snr):
        matrix = np.eye(length) + snr * covariance
        weighted = np.linalg.solve(matrix, dc_tone)
        left = received - np.vdot(weighted, received) / np.vdot(weighted, dc_tone) * dc_tone
        return length * np.log(np.vdot(left, np.linalg.solve(matrix, left)).real) + np.linalg.slogdet(matrix)[1]

    least = min(map(cost, 10 ** (np.arange(-20, 60, 2) / 10)))
    assert model.costs(received[None, None], dc_tone[None])[0] == pytest.approx(least, abs=0.05)


def noisy_frames(link, seed, gaps):
    rng = np.random.default_rng(seed)
    bits, starts, sent = stream(link, rng, gaps)
    return bits, starts, sent + 0.07 * gaussian(rng, *sent.shape)


def test_a_strong_burst_or_frame_hides_none_beside_it():
    link = link_of()
    bits, starts, received = noisy_frames(link, 10, [3000, 0, 13, 0, 3000])
    received[: starts[0]] *= 1e5
    received[starts[-1] + link.samples :] *= 1e4
    received[starts[1] : starts[1] + link.samples] *= 1e3
    assert_heard(link.scan(received), bits, starts)


@pytest.mark.parametrize("dc", [6 - 4j, 1e4j, np.linspace(10, 11, 6192), np.repeat([8, -3j], [3000, 3192])])
def test_a_dc_offset_that_is_large_drifts_or_steps_between_frames_costs_none(dc):
    link = link_of()
    bits, starts, received = noisy_frames(link, 11, [100, 13, 800, 13, 94])
    assert_heard(link.scan(received + dc), bits, starts)


@pytest.mark.parametrize(("at", "dropped"), [(150, 100), (500, 256), (1100, 150)])
def test_dropped_samples_cost_only_their_own_frame(at, dropped):
    link = link_of()
    bits, starts, received = noisy_frames(link, 12, [100, 13, 13, 100])
    found = link.scan(np.delete(received, starts[1] + at + np.arange(dropped)))
    assert_heard([found[0], found[-1]], bits[::2], starts[::2] - [0, dropped])


def test_an_antennas_gain_changes_nothing_but_its_channel():
    link = link_of(antennas={"receive": 2})
    rng = np.random.default_rng(13)
    bits, starts, sent = stream(link, rng, [100, 13, 13, 100])
    received = np.array([[1], [1j]]) * sent + 0.5 * gaussian(rng, 2, sent.size)
    gains = np.array([[30], [0.003]])
    even, uneven = link.scan(received), link.scan(gains * received)
    assert_heard(uneven, bits, starts)
    assert [each.snr_db for each in uneven] == pytest.approx([each.snr_db for each in even], abs=0.01)
    assert np.abs(ol.propagate(np.ones(99), uneven[0].channel, link.grid)[:, 50:51]) == pytest.approx(gains, rel=0.2)


@pytest.mark.parametrize("receiver", [{}, {"waveform": "afdm"}, {"waveform": "ofdm"}])
def test_what_a_receiver_allows_for_does_not_change_the_frames(receiver):
    radio = {"clock_offset_ppm": -900, "max_frequency_offset_hz": 9e4, "max_timing_offset_samples": 0.5}
    spread = ol.Spread(2, 0.9)
    sender, tolerant = (ol.Link(FRAME, CODE, RECEIVER | receiver, spread=spread, radio=each) for each in ({}, radio))
    bits, starts, received = noisy_frames(sender, 14, [100, 13, 100])
    assert_heard(tolerant.scan(received), bits, starts)


@pytest.mark.parametrize(("start", "step"), [(10.3, 1), (40.7, 2.5), (33.2, 1.37), (20, 1 - 1e-4)])
def test_interpolation_gives_the_values_of_tones_in_the_band(start, step):
    rates = 2 * np.pi * np.array([-40, 7, 150]) / 1000
    tones = np.exp(1j * np.outer(np.arange(1000), rates)).sum(axis=1) + (step > 2) * (-1.0) ** np.arange(1000)
    expected = np.exp(1j * np.outer(start + step * np.arange(300), rates)).sum(axis=1)
    np.testing.assert_allclose(interpolated(tones, start, 300, step, 0.5), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "samples", "offset", "message"),
    [
        ({"sync": "none"}, [1j], None, 'sync = "preamble"'),
        ({"csi": "perfect"}, [1j], None, "not told the channel"),
        ({}, np.ones(5000), None, "must be complex"),
        ({}, np.r_[np.ones(4000), np.nan * 1j], None, "sample 4000 is a NaN"),
        ({}, np.ones((2, 9), complex), None, r"shape \(samples,\)"),
        ({}, [1j], 5e5, "half the sample rate"),
        ({}, [1j], -1, "from 0"),
    ],
)
def test_bad_arguments_are_refused(keys, samples, offset, message):
    with pytest.raises(ValueError, match=message):
        link_of(**keys).scan(samples, offset)
