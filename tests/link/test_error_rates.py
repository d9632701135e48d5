import itertools

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from tests.helpers import SIGMAS, WAVEFORMS, agrees_with_rate, frames, paper_study, quick_run, small_study

AUTHORS_EVA = {"profile": "eva", "speed_kmh": 500, "carrier_hz": 4e9, "delays": "rounded", "paths_per_tap": 1}


def awgn_ber(order, snr_db):
    """Exact for Gray QAM: every level of one axis, decided as every other."""
    deviation = np.sqrt(10 ** (-snr_db / 10) / 2)
    if order == 2:
        return stats.norm.sf(1 / deviation)
    count = round(order**0.5)
    levels = (2 * np.arange(count) - count + 1) * np.sqrt(1.5 / (order - 1))
    chances = np.diff(
        stats.norm.cdf(np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf], levels[:, None], deviation)
    )
    gray = np.arange(count) ^ np.arange(count) >> 1
    wrong_bits = [[int(sent ^ decided).bit_count() for decided in gray] for sent in gray]
    return np.sum(chances * wrong_bits) / count / np.log2(count)


def standard_error(record):
    return (record["ber_high"] - record["ber_low"]) / 4


@pytest.mark.parametrize(("order", "snr_db"), [(2, 3), (4, 6), (16, 13), (64, 19), (256, 25), (1024, 31)])
def test_uncoded_ber_on_awgn_is_the_closed_form(order, snr_db):
    kinds = "rake", "ofdm", "single-tap", "lmmse", "mpa"
    study = small_study(
        frame={"delay_bins": 60, "doppler_bins": 21, "guard": 4, "qam": order},
        channel={"profile": "awgn"}, snr_db=snr_db, stop=frames(200), receiver=[{"kind": kind} for kind in kinds],
    )  # fmt: skip
    for record in quick_run(study):
        assert agrees_with_rate(record["bit_errors"], record["bits"], awgn_ber(order, snr_db)), record


def test_ofdm_on_static_rayleigh_fading_is_the_closed_form():
    study = small_study(
        channel={"profile": "etu", "speed_kmh": 0}, snr_db=10, stop=frames(3000), receiver={"kind": "ofdm"}
    )
    (record,) = quick_run(study)
    assert abs(record["ber"] - (1 - np.sqrt(5 / 6)) / 2) < SIGMAS * standard_error(record)


def test_the_anchor_of_the_authors_package_is_met():
    study = small_study(
        frame={"delay_bins": 64, "doppler_bins": 64, "guard": 4, "qam": 4},
        channel=AUTHORS_EVA, snr_db=10, stop=frames(1500),
        receiver={"kind": "rake"},
    )  # fmt: skip
    (record,) = quick_run(study)
    read_off_a_plot = 0.1 * 2.8e-2
    assert abs(record["ber"] - 2.8e-2) < SIGMAS * standard_error(record) + read_off_a_plot


@pytest.mark.parametrize("kind", ["turbo-rake", "ofdm", "soft-turbo", "lmmse", "single-tap", "rake"])
@pytest.mark.parametrize(("order", "waterfall_db"), [(4, 5), (16, 12), (64, 18)])
def test_the_variance_given_to_the_demapper_is_calibrated(kind, order, waterfall_db):
    study = paper_study(receiver={"kind": kind}).vary(
        {"frame.qam": order, "frame.doppler_bins": 64, "channel.max_doppler_bins": 8}
    )
    for snr_db in waterfall_db, waterfall_db + 12:
        replays = [ol.replay(study, frame, snr_db=snr_db) for frame in range(6)]
        for index in 0, -1:
            ratios = [
                np.mean(np.abs(r.iterations[index].estimates - r.symbols) ** 2 / r.iterations[index].variances)
                for r in replays
            ]
            assert 0.9 < np.mean(ratios) < 1.1, (snr_db, index, ratios)


@pytest.mark.parametrize("waveform", WAVEFORMS[1:10], ids=str)
@pytest.mark.parametrize("antennas", [1, 2])
def test_so_it_is_for_every_waveform(waveform, antennas):
    study = small_study(
        frame={"delay_bins": 128, "doppler_bins": 16, "guard": 8, "qam": 16}, code={"length": 1920, "rate": 0.5},
        channel={"profile": "eva", "speed_kmh": 500, "carrier_hz": 4e9},
        antennas={"transmit": antennas, "receive": antennas},
    )  # fmt: skip
    has_blocks = waveform not in ("rcp-otfs", "rzp-otfs", "afdm", "ocdm")
    for kind, snr_db in itertools.product(("lmmse", "soft-turbo", "single-tap")[: 2 + has_blocks], (9, 21)):
        own = study.vary({"receiver": {"kind": kind, "waveform": waveform}})
        replays = [ol.replay(own, frame, snr_db=snr_db) for frame in range(8)]
        ratios = [np.mean(np.abs(i.estimates - r.symbols) ** 2 / i.variances) for r in replays for i in r.iterations]
        assert 0.9 < np.mean(ratios) < 1.1, (kind, snr_db, ratios)


def test_the_otsm_authors_curve_is_met():
    published = {"single-tap": (3.7e-2, 8e-3), "lmmse": (3e-2, 2.9e-3), "rake": (2.8e-2, 1.5e-3)}
    study = small_study(
        frame={"delay_bins": 64, "doppler_bins": 64, "guard": 4, "qam": 4},
        channel=AUTHORS_EVA, snr_db=[10, 15], stop=frames(1000),
        receiver=[{"kind": kind, "waveform": "otsm"} for kind in published],
    )  # fmt: skip
    for record, ber in zip(quick_run(study), itertools.chain(*published.values()), strict=True):
        read_off_a_plot = 0.1 * ber
        assert abs(record["ber"] - ber) < SIGMAS * standard_error(record) + read_off_a_plot, record


@pytest.mark.parametrize(("rate", "snr_db"), [(0.5, 9), (0.9, 20)])
def test_filtering_the_ici_beats_cancelling_it(rate, snr_db):
    study = small_study(
        frame={"delay_bins": 128, "doppler_bins": 16, "guard": 8, "qam": 16}, code={"length": 3840, "rate": rate},
        channel={"profile": "eva", "speed_kmh": 500, "carrier_hz": 4e9}, snr_db=snr_db, stop=frames(150),
        receiver=[{"kind": kind, "waveform": "ofdm", "iterations": 3} for kind in ("soft-turbo", "ofdm")],
    )  # fmt: skip
    filtering, cancelling = quick_run(study)
    assert 0 < filtering["frame_errors"] < cancelling["frame_errors"]


def test_the_printed_variance_is_several_times_too_small():
    replay = ol.replay(paper_study(receiver={"kind": "turbo-rake", "variance": "residual"}), 0, snr_db=18)
    first = replay.iterations[0]
    assert np.mean(np.abs(first.estimates - replay.symbols) ** 2 / first.variances) > 2


def test_the_receivers_rank_as_their_designs_say():
    receivers = {
        "limit": {"kind": "outage"},
        "OFDM 3": {"kind": "ofdm", "iterations": 3},
        "soft": {"kind": "soft-turbo"},
        "OFDM": {"kind": "ofdm"},
        "flat": {"kind": "ofdm", "llr": "flat"},
        "Rake 3": {"kind": "turbo-rake"},
        "Rake 1": {"kind": "turbo-rake", "iterations": 1},
        "printed": {"kind": "turbo-rake", "start": "block-start", "variance": "residual", "relaxation": 1.25},
    }
    study = paper_study(
        snr_db=16, stop=frames(150), receiver=[keys | {"name": name} for name, keys in receivers.items()]
    )
    errors = {
        r["receiver"]: r["frame_errors"]
        for r in quick_run(study.vary({"frame.doppler_bins": 16, "channel.max_doppler_bins": 2}))
    }
    for chain in ("limit", "OFDM 3", "OFDM", "flat"), ("limit", "soft", "Rake 3", "Rake 1", "printed"):
        assert all(errors[better] < errors[worse] for better, worse in itertools.pairwise(chain)), errors


def test_the_outage_of_one_rayleigh_path_is_the_closed_form():
    study = small_study(
        channel={"delays_ns": [0], "powers_db": [0]}, snr_db=12, stop=frames(3000), receiver={"kind": "outage"},
        code={"length": 216, "rate": 0.5},
    )  # fmt: skip
    (record,) = quick_run(study)
    assert agrees_with_rate(record["frame_errors"], 3000, 1 - np.exp(-(10**-1.2)))
    assert record["bits"] == 0
