import numpy as np
import pytest

import otfs_link as ol
from otfs_link.phy.receivers import KINDS
from tests.helpers import SIGMAS, counts, frames, quick_run, small_study

ALL = [
    *({"kind": kind} for kind in KINDS),
    {"kind": "ofdm", "iterations": 3, "name": "OFDM 3"},
    {"kind": "ofdm", "llr": "flat", "name": "flat"},
]
ESTIMATED = [keys | {"csi": "estimated"} for keys in ALL if keys["kind"] != "outage"]
TWO_PATHS = [
    {"gain": [0.9, 0.1], "delay_samples": 0, "doppler_bins": 0.3},
    {"gain": [0.2, -0.3], "delay_samples": 3, "doppler_bins": -0.6},
]


def coded(**changes):
    keys = {
        "frame": {"delay_bins": 60, "doppler_bins": 18, "guard": 9, "qam": 64},
        "channel": {"paths": TWO_PATHS},
        "code": {"length": 1000, "rate": 0.5},
        "stop": frames(4),
        "seed": 2,
        "receiver": ALL,
    }
    return small_study(**keys | changes)


@pytest.mark.parametrize("receivers", [ALL, ESTIMATED], ids=["perfect", "estimated"])
@pytest.mark.parametrize("channel", [{"paths": TWO_PATHS}, {"profile": "eva", "speed_kmh": 0}], ids=["moving", "still"])
def test_a_length_that_splits_symbols_decodes_up_to_any_snr(receivers, channel):
    for record in quick_run(coded(snr_db=[40, 150, 300], receiver=receivers, channel=channel)):
        assert record["frame_errors"] == 0, record


@pytest.mark.filterwarnings("ignore:every gain")
@pytest.mark.parametrize("receivers", [ALL, ESTIMATED], ids=["perfect", "estimated"])
@pytest.mark.parametrize(("gain", "snr_db"), [(0, 20), (0, 300), (1, -300)])
def test_no_signal_gives_errors_and_no_nan(receivers, gain, snr_db):
    study = coded(snr_db=snr_db, channel={"paths": [{"gain": gain}]}, receiver=receivers)
    for record in quick_run(study):
        assert record["fer"] == 1
        assert record["receiver"] == "outage" or 0.4 < record["ber"] < 0.6
        for iteration in ol.replay(study, 0, snr_db=snr_db, receiver=record["receiver"]).iterations:
            assert np.isfinite(iteration.estimates).all() and np.isfinite(iteration.variances).all()


def test_llrs_at_150_db_are_finite_and_right():
    replay = ol.replay(coded(snr_db=150, receiver={"kind": "turbo-rake"}), 0, snr_db=150)
    assert np.isfinite(replay.iterations[-1].llrs).all()
    np.testing.assert_array_equal(replay.iterations[-1].llrs < 0, replay.bits)


def test_one_path_between_samples_and_bins_decodes():
    study = coded(snr_db=35, channel={"paths": [{"gain": 1, "delay_samples": 1.5, "doppler_bins": 0.5}]})
    assert [record["receiver"] for record in quick_run(study) if record["frame_errors"]] == []


@pytest.mark.parametrize("receivers", [ALL, ESTIMATED], ids=["perfect", "estimated"])
@pytest.mark.parametrize("decades", [-6, 9])
def test_scaling_signal_and_noise_together_changes_nothing(receivers, decades):
    """Many iterations on a frame that fails would magnify the differences of rounding."""
    receivers = [keys | {"iterations": 2} if keys["kind"] == "soft-turbo" else keys for keys in receivers]
    scaled = [path | {"gain": [10.0**decades * part for part in path["gain"]]} for path in TWO_PATHS]
    plain = quick_run(coded(snr_db=[10, 17], receiver=receivers))
    other = quick_run(
        coded(snr_db=[10 - 20 * decades, 17 - 20 * decades], receiver=receivers, channel={"paths": scaled})
    )
    assert {record["frame_errors"] for record in plain} >= {0, 4}
    for one, two in zip(plain, other, strict=True):
        assert one["frame_errors"] == two["frame_errors"]
        assert two["ber"] == pytest.approx(one["ber"], rel=0.03, nan_ok=True)
        assert two["nmse"] == pytest.approx(one["nmse"], rel=1e-3)


def test_the_noise_has_the_power_asked_for_and_the_bits_are_the_symbols():
    study = small_study(frame={"delay_bins": 500, "doppler_bins": 100, "guard": 40, "qam": 16})
    grid, replay = study.frame.grid, ol.replay(study, 3, snr_db=7)
    noise = replay.received - ol.propagate(ol.modulate(replay.symbols, grid), replay.channel, grid)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(10**-0.7, rel=SIGMAS / np.sqrt(noise.size))
    np.testing.assert_allclose(
        ol.qam_points(16)[replay.bits.reshape(-1, 4) @ [8, 4, 2, 1]], replay.symbols.ravel(), atol=1e-6
    )


def test_ebn0_counts_all_the_energy_sent_but_the_fillers():
    receivers = [
        {"kind": kind, "csi": csi, "name": kind + csi} for kind in ("rake", "ofdm") for csi in ("perfect", "estimated")
    ]
    sent_and_data_rows = [(51, 51), (60, 51), (69, 60), (69, 51)]
    for record, (sent, data) in zip(
        quick_run(coded(snr_db=None, ebn0_db=9, receiver=receivers)), sent_and_data_rows, strict=True
    ):
        codewords = data * 18 * 6 // 1000
        assert (record["ebn0_db"], record["bits"]) == (9, 4 * 500 * codewords)
        assert record["snr_db"] == pytest.approx(9 - 10 * np.log10(sent / data / 3))


@pytest.mark.parametrize("kind", ["lmmse", "ofdm"])
def test_the_estimate_is_near_its_bound_with_several_paths_on_a_delay(kind):
    paths = [
        {"gain": 0.5, "delay_samples": delay, "doppler_bins": k}
        for delay, k in [(0, 0.3), (0, -1.9), (0, 2.4), (4, 1.1)]
    ]
    study = small_study(
        frame={"delay_bins": 128, "doppler_bins": 64, "guard": 16, "qam": 4}, channel={"paths": paths},
        snr_db=10, stop=frames(60), receiver={"kind": kind, "csi": "estimated"},
    )  # fmt: skip
    bound = 4 * 1.5 * 0.1 / (16 * 64)  # Cramer-Rao: three real parameters a path
    assert 0.8 * bound < quick_run(study)[0]["nmse"] < 1.6 * bound


@pytest.mark.parametrize(
    "interleaver", ["symbol", *(pytest.param(each, marks=pytest.mark.slow) for each in ("random", "row-column"))]
)
def test_the_sionna_back_end_sends_the_same_frames_and_decodes_them(interleaver):
    receivers = [{"kind": "turbo-rake"}, {"kind": "ofdm"}, {"kind": "soft-turbo", "iterations": 3}]
    compiled = coded(snr_db=[8, 22], receiver=receivers, stop=frames(2)).vary({"code.interleaver": interleaver})
    sionna = compiled.vary({"code.backend": "sionna"})
    np.testing.assert_array_equal(*(ol.replay(study, 1, snr_db=8).bits for study in (compiled, sionna)))
    assert [record["fer"] for record in quick_run(sionna)] == [1, 0] * 3


def test_a_replay_is_the_frame_that_was_counted():
    study = coded(snr_db=11, receiver=[{"kind": "turbo-rake"}, {"kind": "rake"}, {"kind": "mpa"}])
    for record in quick_run(study):
        replays = [ol.replay(study, frame, snr_db=11, receiver=record["receiver"]) for frame in range(4)]
        assert sum(replay.bit_errors for replay in replays) == record["bit_errors"] > 0
        assert np.mean([len(replay.iterations) for replay in replays]) == record["mean_iterations"]


class OwnRake(ol.Receiver):
    def receive(self, observation, decoder):
        seen = observation
        found = ol.rake(seen.received, seen.channel, seen.grid, qam=seen.qam, noise_variance=seen.noise_variance)
        decoder.decode(found.estimates, 1.0)
        np.testing.assert_allclose(decoder.symbols(), found.estimates, atol=1e-5)


def test_a_users_receiver_sees_what_the_built_in_one_does():
    own, built_in = quick_run(small_study(snr_db=8, receiver=[OwnRake(), {"kind": "rake"}]))
    assert own["bit_errors"] == built_in["bit_errors"] > 0


def test_frames_depend_on_the_seed_and_not_on_the_other_points():
    alone = quick_run(small_study(snr_db=10, receiver={"kind": "ofdm"}))
    assert counts(alone) == counts(quick_run(small_study()))[-1:]
    assert counts(alone) != counts(quick_run(small_study(snr_db=10, receiver={"kind": "ofdm"}, seed=2)))
