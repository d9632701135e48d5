import itertools
import math

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from tests.helpers import SIGMAS, agrees_with_rate, counts, frames, quick_run, scenario_of, small_study

FLAT = {"delays_ns": [0], "powers_db": [0], "paths_per_tap": 1}
CODE = {"length": 216, "rate": 0.5}


@pytest.mark.parametrize(("branches", "snr_db"), [(2, 6), (4, 2)])
def test_flat_fading_gives_the_ber_of_maximal_ratio_combining(branches, snr_db):
    per_bit = 10 ** (snr_db / 10) / 2
    p = (1 - math.sqrt(per_bit / (1 + per_bit))) / 2
    expected = p**branches * sum(math.comb(branches - 1 + k, k) * (1 - p) ** k for k in range(branches))
    receivers = [{"kind": kind} for kind in ("ofdm", "lmmse", "rake", "single-tap")]
    study = small_study(
        channel=FLAT, antennas={"receive": branches}, snr_db=snr_db, stop=frames(6000), receiver=receivers
    )
    for record in quick_run(study):
        error = (record["ber_high"] - record["ber_low"]) / 4
        assert abs(record["ber"] - expected) < SIGMAS * error < expected / 8, record


def test_two_layers_share_the_power():
    paths = [{"gain": 1, "rx_antenna": antenna, "tx_antenna": antenna} for antenna in (0, 1)]
    receivers = [{"kind": kind} for kind in ("ofdm", "lmmse", "rake")]
    antennas = {"transmit": 2, "receive": 2}
    for record in quick_run(small_study(channel={"paths": paths}, antennas=antennas, snr_db=8, receiver=receivers)):
        assert agrees_with_rate(record["bit_errors"], record["bits"], stats.norm.sf(math.sqrt(10**0.8 / 2))), record


@pytest.mark.parametrize("waveform", ["otfs", "otsm"])
def test_linear_rake_sweeps_over_layers_converge_to_least_squares(waveform):
    receivers = [{"kind": "rake", "decision": "linear", "iterations": 300, "start": "block-start"}, {"kind": "lmmse"}]
    study = small_study(
        antennas={"transmit": 2, "receive": 4}, receiver=[r | {"waveform": waveform} for r in receivers]
    )
    rake, exact = (ol.replay(study, 0, snr_db=50, receiver=kind).iterations[-1] for kind in ("rake", "lmmse"))
    np.testing.assert_allclose(rake.estimates, exact.estimates, atol=2e-3)


def test_iterating_helps_with_two_layers_and_more_layers_than_antennas_run():
    receivers = {
        "limit": {"kind": "outage", "waveform": "ofdm"},
        "OFDM 3": {"kind": "ofdm", "iterations": 3},
        "OFDM": {"kind": "ofdm"},
        "soft": {"kind": "soft-turbo"},
        "Rake 3": {"kind": "turbo-rake"},
        "Rake 1": {"kind": "turbo-rake", "iterations": 1},
    }
    listed = [keys | {"name": name} for name, keys in receivers.items()]
    study = small_study(code=CODE, antennas={"transmit": 2, "receive": 2}, snr_db=5, stop=frames(200), receiver=listed)
    errors = {record["receiver"]: record["frame_errors"] for record in quick_run(study)}
    for chain in ("limit", "OFDM 3", "OFDM"), ("soft", "Rake 3", "Rake 1"):
        assert all(errors[better] < errors[worse] for better, worse in itertools.pairwise(chain)), errors
    crowded = study.vary({"antennas": {"transmit": 3, "receive": 2}, "snr_db": 25, "stop": frames(20)})
    assert {record["receiver"]: record["fer"] for record in quick_run(crowded)}["soft"] < 0.2


def test_a_size_past_the_memory_limit_is_refused():
    frame = {"delay_bins": 4096, "doppler_bins": 1024, "guard": 5, "qam": 4}
    with pytest.raises(ol.StudyError, match=r"antennas: need \d+ MB"):
        small_study(frame=frame, channel=FLAT, antennas={"transmit": 4, "receive": 8})


def test_one_antenna_given_is_the_study_without_the_table():
    assert counts(quick_run(small_study(antennas={"receive": 1}))) == counts(quick_run(small_study()))


def test_after_an_endless_round_trip_retransmissions_have_channels_of_their_own():
    """Two draws of flat fading carry a block if (1 + s g1)(1 + s g2) reaches 2^bits."""
    study = small_study(
        channel=FLAT,
        transport={"rate": 0.8, "transmissions": 2, "round_trip_ms": math.inf},
        snr_db=4,
        stop=frames(4000),
        receiver={"kind": "outage"},
    )
    chain, snr = scenario_of(study).chain(study.receiver[0]), 10**0.4
    needed = 2 ** (chain.transmitter.info_bits / (27 * 8))
    first = 1 - math.exp(-(needed - 1) / snr)
    both = stats.expon.expect(lambda g: 1 - math.exp(-(needed / (1 + snr * g) - 1) / snr), ub=(needed - 1) / snr)
    (record,) = quick_run(study)
    assert agrees_with_rate(record["transmissions"] - 4000, 4000, first)
    assert agrees_with_rate(record["frame_errors"], 4000, both)


@pytest.mark.parametrize("kind", ["ofdm", "soft-turbo", "turbo-rake", "lmmse", "rake", "mpa"])
def test_retransmissions_have_noise_of_their_own(kind):
    """The same version twice gains 3 dB, and only if its noise is new."""

    def fer(snr_db, transmissions):
        transport = {"rate": 0.5, "transmissions": transmissions, "redundancy_versions": [0]}
        study = small_study(channel={"profile": "awgn"}, transport=transport, snr_db=snr_db, stop=frames(200))
        return quick_run(study.vary({"receiver": {"kind": kind} | ({"iterations": 1} if kind == "mpa" else {})}))[0][
            "fer"
        ]

    once, twice = fer(1.3, 1), fer(1.3 - 10 * np.log10(2), 2)
    assert abs(once - twice) < SIGMAS * np.sqrt(2 * once * (1 - once) / 200) and 0.1 < once < 0.7


def test_the_mcs_sets_the_order_and_may_be_changed():
    study = small_study(frame={"delay_bins": 32, "doppler_bins": 8, "guard": 5}, transport={"mcs": 16})
    assert (study.frame.qam, study.vary({"transport.mcs": 20, "frame.guard": 6}).frame.qam) == (16, 64)
    with pytest.raises(ol.StudyError, match=r"frame\.qam"):
        study.vary({"frame.qam": 4})


def test_bits_per_sample_gives_every_waveform_the_same_efficiency():
    receivers = [
        {"kind": "soft-turbo", "waveform": name, "csi": csi, "name": name + csi}
        for name in ("otfs", "ofdm", "rcp-otfs")
        for csi in ("perfect", "estimated")
    ]
    study = small_study(transport={"bits_per_sample": 1.1}, snr_db=40, stop=frames(3), receiver=receivers)
    for record in quick_run(study):
        assert abs(record["spectral_efficiency"] - 1.1) <= 0.5 / 256 and record["fer"] == 0
    with pytest.raises(ol.StudyError, match=r"transport\.bits_per_sample: needs a code rate of 1\.067.*otfsperfect"):
        study.vary({"transport.bits_per_sample": 1.8008})
