"""The soft turbo loop where its shortcuts do not apply: at a high MCS or SNR, with short codes and frame guards."""

import itertools

import numpy as np
import pytest

import otfs_link as ol
from tests.helpers import frames, quick_run, small_study

FRAME = {"delay_bins": 64, "doppler_bins": 16, "guard": 11, "qam": 64}
FAST = {"profile": "eva", "speed_kmh": 500, "carrier_hz": 4e9}
LATE_PATH = {"paths": [{"gain": 1, "delay_samples": 10}, {"gain": 0.2j}]}
NOTCHED = {"paths": [{"gain": 0.71}, {"gain": 0.71, "delay_samples": 3}]}


def failed(study):
    """For each point, which frames failed."""
    points = quick_run(study)._stored.points
    return [np.concatenate([chunk.records()["frame_error"] for chunk in point.stored]) > 0 for point in points]


@pytest.mark.parametrize("snr_db", [30, 40, 70])
def test_on_ofdm_it_loses_no_frame_that_lmmse_decodes_where_ici_is_above_the_noise(snr_db):
    receivers = [{"kind": kind, "waveform": "ofdm"} for kind in ("soft-turbo", "lmmse")]
    study = small_study(
        snr_db=snr_db, frame=FRAME, channel=FAST, transport={"rate": 0.9}, receiver=receivers, stop=frames(150)
    )
    turbo, linear = failed(study)
    assert not (turbo & ~linear).any() and linear.mean() < 0.1


@pytest.mark.parametrize(("length", "iterations"), [(96, 5), (480, 1), (1920, 5)])
@pytest.mark.parametrize("waveform", ["rcp-otfs", "rzp-otfs"])
def test_a_guard_for_the_whole_frame_leaves_no_floor(waveform, length, iterations):
    study = small_study(
        snr_db=40, frame=FRAME | {"qam": 4}, channel=LATE_PATH, code={"length": length, "rate": 0.5}, stop=frames(100),
        receiver={"kind": "soft-turbo", "waveform": waveform, "iterations": iterations},
    )  # fmt: skip
    assert not failed(study)[0].any()


@pytest.mark.parametrize("waveform", ["otfs", "afdm", "dft-s-ofdm"])
def test_uncoded_it_loses_no_frame_at_the_highest_snrs(waveform):
    study = small_study(
        snr_db=[65, 80], frame=FRAME | {"qam": 16}, channel=FAST | {"profile": "etu"}, stop=frames(30),
        receiver={"kind": "soft-turbo", "waveform": waveform},
    )  # fmt: skip
    assert not np.any(failed(study))


def test_a_cheap_pass_that_fails_leaves_no_trace(monkeypatch):
    study = small_study(
        snr_db=3, frame=FRAME | {"qam": 4}, channel=FAST, transport={"rate": 0.7, "transmissions": 2},
        receiver={"kind": "soft-turbo"},
    )  # fmt: skip

    def replays(gap):
        monkeypatch.setattr("otfs_link.phy.receivers.soft_turbo._COMFORTABLE_GAP", gap)
        return [ol.replay(study, frame, snr_db=3) for frame in range(12)]

    pairs = zip(replays(0.0), replays(np.inf), strict=True)
    hard = [(tried, untried) for tried, untried in pairs if len(untried.iterations) > 2]
    assert len(hard) > 3
    for tried, untried in hard:
        for own, other in zip(tried.iterations[:5], untried.iterations[:5], strict=True):
            np.testing.assert_array_equal(own.llrs, other.llrs)


def lengths(study, snr_db, count=12):
    return [len(ol.replay(study, frame, snr_db=snr_db).iterations) for frame in range(count)]


def test_an_undecodable_frame_ends_after_5_iterations_and_that_loses_no_frame(monkeypatch):
    study = small_study(
        snr_db=[0, 8, 10], frame=FRAME | {"qam": 16}, channel=FAST, code={"rate": 0.6}, stop=frames(30), receiver={}
    )
    assert lengths(study, 0, 3) == [5] * 3
    early = failed(study)
    assert 0 < early[1].sum() + early[2].sum() < 60
    monkeypatch.setattr("otfs_link.phy.receivers.soft_turbo._EARLY_TERMINATION_BER", 1)
    assert lengths(study, 0, 1) == [20]
    np.testing.assert_array_equal(failed(study), early)


def test_a_frame_whose_decoder_still_learns_goes_on_past_5_iterations():
    study = small_study(frame=FRAME | {"qam": 16}, channel=NOTCHED, code={"rate": 0.5}, receiver={})
    replays = (ol.replay(study, frame, snr_db=8.4) for frame in range(100))
    assert any(len(each.iterations) > 5 and not each.frame_error for each in replays)


@pytest.mark.parametrize(("waveform", "layers", "most"), [("otfs", 1, 20), ("ofdm", 2, 20), ("ofdm", 1, 5)])
def test_uncoded_it_ends_once_its_decisions_stand_still_and_one_layer_of_ofdm_after_5(waveform, layers, most):
    study = small_study(receiver={"waveform": waveform}, antennas={"transmit": layers, "receive": layers}).vary(
        {"frame.qam": 16, "channel.max_doppler_bins": 3}
    )
    found = set()
    for frame in range(12):
        iterations = ol.replay(study, frame, snr_db=15 + 2 * frame).iterations
        decided = [ol.demap_qam(each.estimates.ravel(), 0, 16) < 0 for each in iterations]
        still = [(before == after).all() for before, after in itertools.pairwise(decided)]
        assert not any(still[:-1]) and (still[-1] or len(iterations) == most)
        found.add(len(iterations))
    assert min(found) < max(found) <= most and max(found) >= min(most, 6)
