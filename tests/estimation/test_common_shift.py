import warnings

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.phy.waveform.signal import Signal
from tests.helpers import SIGMAS, frames, gaussian, quick_run, scenario_of

SLOT = {"delay_bins": 120, "doppler_bins": 14, "guard": 9, "qam": 16}
DMRS = {"kind": "ofdm", "csi": "estimated", "pilots": "dmrs", "dmrs_symbols": [2, 7, 11]}
RECEIVERS = {
    "dmrs": DMRS,
    "comb": {"kind": "ofdm", "csi": "estimated"},
    "embedded": {"kind": "soft-turbo", "csi": "data-aided"},
    "chirp": {"kind": "soft-turbo", "csi": "data-aided", "waveform": {"kind": "afdm", "c1": 15 / 3360}},
}
FADING = {"profile": "eva", "max_doppler_hz": 100, "paths_per_tap": 4}


def study_of(receiver, channel, **keys):
    usual = {"snr_db": [16], "frame": SLOT, "transport": {"rate": 0.5}, "stop": frames(60)}
    return ol.Study(channel=channel, receiver=receiver, **usual | keys)


@pytest.mark.parametrize("name", RECEIVERS)
def test_a_common_shift_costs_the_estimate_under_a_decibel(name):
    """The estimator is told twice the spread, since it may take one path for the middle."""
    still = quick_run(study_of(RECEIVERS[name], FADING, stop=frames(180)))[0]
    shifted = quick_run(study_of(RECEIVERS[name], FADING | {"doppler_shift_hz": -5500}, stop=frames(180)))[0]
    assert shifted["channel_nmse_db"] < still["channel_nmse_db"] + 1 < -17
    assert abs(shifted["frame_errors"] - still["frame_errors"]) <= 3


@pytest.mark.parametrize("name", ["comb", "embedded", "chirp"])
def test_a_flat_channel_that_passes_through_a_null_is_no_floor(name):
    """Its spectrum then has two peaks, and neither lies among the paths' Dopplers."""
    flat = {"delays_ns": [0], "powers_db": [0], "max_doppler_hz": 200, "paths_per_tap": 64, "doppler_shift_hz": -5500}
    transport = {"rate": 0.75, "interleaver": "none"}
    (point,) = quick_run(study_of(RECEIVERS[name], flat, snr_db=[45], stop=frames(300), transport=transport))
    assert point["frame_errors"] == 0 and point["channel_nmse_db"] < -43


def test_a_peak_just_beyond_the_highest_shift_is_not_taken_for_its_alias():
    """Paths that fade may put it there."""
    study = study_of(DMRS, FADING | {"max_doppler_hz": 450, "doppler_shift_hz": 5500})
    chain = scenario_of(study).chain(study.receiver[0])
    link = ol.Link(study.frame, receiver=DMRS, transport=study.transport, spread=study.channel.spread(study.frame.grid))
    sent = link.transmit(np.random.default_rng(0).integers(2, size=link.information_bits))
    received = sent * np.exp(2j * np.pi * 6100 / link.grid.sample_rate_hz * np.arange(link.samples))
    (rate,) = chain.estimator.shift.cfos(Signal.of_samples(chain.layout, received[None, None]).blocks)
    assert rate * link.grid.sample_rate_hz / (2 * np.pi) == pytest.approx(5500)


@pytest.mark.parametrize("name", ["dmrs", "comb"])
def test_ofdms_pilots_find_an_offset_of_several_subcarriers(name):
    (point,) = quick_run(study_of(RECEIVERS[name], {"profile": "awgn"}, radio={"max_frequency_offset_hz": 48e3}))
    assert point["frame_errors"] == 0 and point["channel_nmse_db"] < -30


@pytest.mark.parametrize("symbols", [[3, 7, 11], [2, 11]])
def test_evenly_spaced_dmrs_tells_a_shift_from_its_alias_by_the_turn_within_a_symbol(symbols):
    train = {"profile": "hst-tunnel", "speed_kmh": 500, "max_doppler_hz": 1740}
    assert quick_run(study_of(DMRS | {"dmrs_symbols": symbols}, train))[0]["frame_errors"] == 0


def test_the_shift_is_as_exact_as_the_cramer_rao_bound_allows():
    study = study_of(DMRS, {"profile": "awgn"}, radio={"max_frequency_offset_hz": 3000})
    chain = scenario_of(study).chain(study.receiver[0])
    link = ol.Link(study.frame, receiver=DMRS, transport=study.transport, spread=ol.Spread(0, 0))
    rng = np.random.default_rng(0)
    count = 400
    rates = 2 * np.pi * rng.uniform(-2500, 2500, count) / link.grid.sample_rate_hz
    sent = link.transmit(rng.integers(2, size=(count, link.information_bits)))
    received = sent * np.exp(1j * np.outer(rates, np.arange(link.samples))) + gaussian(rng, *sent.shape)
    errors = chain.estimator.shift.cfos(Signal.of_samples(chain.layout, received[:, None]).blocks) - rates
    times = (129 * np.array([2, 7, 11])[:, None] + np.arange(120)).ravel()
    bound = 1 / (2 * times.size * times.var())
    assert np.mean(errors**2) / bound == pytest.approx(1, abs=SIGMAS * (2 / count) ** 0.5)


def test_dmrs_follows_one_path_past_half_its_rate_whoever_describes_it():
    """A link that is told only the highest Doppler must warn, since that may be a spread."""
    with warnings.catch_warnings(action="error"):
        study = study_of(DMRS, {"paths": [{"gain": 1, "doppler_hz": 1740}]})
        assert quick_run(study)[0]["frame_errors"] == 0
        ol.Link(SLOT, receiver=DMRS, spread=study.channel.spread(study.frame.grid))
    with pytest.warns(ol.StudyWarning, match="add dmrs_symbols"):
        link = ol.Link(SLOT, receiver=DMRS, transport=study.transport, spread=ol.Spread(0, 1.7))
    bits = np.random.default_rng(0).integers(2, size=link.information_bits)
    received = ol.propagate(sent := link.transmit(bits), ol.Paths([1j], [0], [-1.62]), link.grid)
    assert (link.receive(received, 0.01).bits == bits).all()
    np.testing.assert_allclose(
        ol.propagate(sent, ol.estimate_channel(received, link).channel, link.grid), received, atol=0.05
    )


def test_an_estimate_with_a_shift_is_the_whole_channel():
    spread = ol.Channel(paths=[{"gain": 1, "delay_samples": 3}], doppler_shift_hz=6000).spread(ol.Grid(120, 14, 9))
    link = ol.Link(SLOT, receiver=RECEIVERS["embedded"], spread=spread)
    sent = link.transmit(np.random.default_rng(0).integers(2, size=link.information_bits))
    received = ol.propagate(sent, ol.Paths([0.6, 0.8j], [0, 3], [5.5, 5.52]), link.grid)
    np.testing.assert_allclose(
        ol.propagate(sent, ol.estimate_channel(received, link).channel, link.grid), received, atol=0.02
    )


@pytest.mark.parametrize(("name", "hertz"), [("embedded", 9e3), ("chirp", 9e3), ("dmrs", 2e5)])
def test_a_shift_that_the_pilots_cannot_tell_from_its_aliases_is_refused(name, hertz):
    with pytest.raises(ol.StudyError, match=r'with its common shift; lower it, or use sync = "preamble"'):
        study_of(RECEIVERS[name], {"profile": "awgn", "doppler_shift_hz": hertz})
