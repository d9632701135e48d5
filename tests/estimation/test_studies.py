"""Estimated channels in whole links."""

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.link.trial import Trial
from otfs_link.study.storage.curves import curves_of
from tests.helpers import frames, quick_run, small_study

FRAME = {"delay_bins": 128, "doppler_bins": 16, "guard": 15, "qam": 16}
CODE = {"length": 1440, "rate": 0.5}
RICH = {"profile": "eva", "delays": "fractional", "last_tap": 7, "paths_per_tap": 16, "max_doppler_bins": 2}


def run(receivers, snr_db, count, channel=RICH, **tables):
    named = [keys | {"name": str(index)} for index, keys in enumerate(receivers)]
    keys = {"frame": FRAME, "code": CODE, "channel": channel, "stop": frames(count)} | tables
    return quick_run(small_study(snr_db=snr_db, receiver=named, **keys))


@pytest.mark.parametrize("keys", [{"kind": "soft-turbo"}, {"kind": "ofdm", "iterations": 3}], ids=str)
def test_on_a_rich_channel_the_estimate_nears_the_true_channel(keys):
    estimated, aided, first = run(
        [keys | {"csi": csi} for csi in ("estimated", "data-aided", "basis-expansion")], 10, 100
    )
    (weaker,) = run([keys], 9.4, 100)
    assert (estimated["nmse"], estimated["bit_errors"]) == (aided["nmse"], aided["bit_errors"])
    assert estimated["nmse"] < first["nmse"] and estimated["frame_errors"] <= weaker["frame_errors"]


@pytest.mark.parametrize("waveform", ["otfs", "otsm"])
def test_an_embedded_pilots_estimate_has_no_floor_on_a_slow_channel(waveform):
    slow = {"profile": "eva", "speed_kmh": 30, "carrier_hz": 4e9, "paths_per_tap": 1, "delays": "rounded"}
    low, high = run([{"kind": "lmmse", "waveform": waveform, "csi": "estimated"}], [30, 42], 40, slow)
    assert high["channel_nmse_db"] < low["channel_nmse_db"] - 9


def test_a_code_without_soft_output_gets_the_estimate_from_the_pilots():
    class Repetition(ol.Code):
        length: int = 2
        information_bits: int = 1

        def encode(self, bits):
            return np.tile(bits, 2)

        def decode(self, llrs):
            return llrs.sum(axis=1, keepdims=True) < 0

    receivers = [{"kind": "turbo-rake", "csi": csi} for csi in ("estimated", "basis-expansion")]
    estimated, first = run(receivers, 10, 2, code=Repetition())
    assert estimated["nmse"] == first["nmse"] > 0


@pytest.mark.parametrize(
    "keys", [{"kind": "soft-turbo", "waveform": "afdm"}, {"kind": "turbo-rake"}, {"kind": "ofdm"}], ids=str
)
@pytest.mark.parametrize(("snr_db", "most"), [(0, 1.15), (9, 0.95)])
def test_soft_symbols_help_near_the_waterfall_and_do_no_harm_far_below(keys, snr_db, most):
    first, last = run([keys | {"csi": "data-aided", "iterations": count} for count in (1, 3)], snr_db, 16)
    assert last["nmse"] < most * first["nmse"]


@pytest.mark.parametrize(
    "keys",
    [{"kind": "lmmse"}, {"kind": "ofdm"}, {"kind": "ofdm", "pilots": "dmrs", "dmrs_symbols": [2, 8, 13]}],
    ids=str,
)
def test_a_slow_rich_channels_estimate_has_no_floor(keys):
    """The taps' mean alone shows too little of the delay profile for their slope."""
    slow = {"profile": "tdl-c", "delay_spread_ns": 600, "delays": "fractional", "last_tap": 17}
    slow |= {"paths_per_tap": 4, "max_doppler_bins": 0.1}
    low, high = run([keys | {"csi": "basis-expansion"}], [30, 40], 100, slow, frame=FRAME | {"guard": 35})
    assert high["channel_nmse_db"] < low["channel_nmse_db"] - 6


@pytest.mark.parametrize("bins", [0.01, 0.05])
def test_chirps_follow_a_slow_flat_channel_through_its_nulls(bins):
    """There the slope is all that their five samples show, and it must not pass for noise. What data leak in does."""
    flat = {"delays_ns": [0], "powers_db": [0], "paths_per_tap": 64, "max_doppler_bins": bins}
    receivers = [{"kind": "lmmse", "waveform": "afdm", "csi": csi} for csi in ("basis-expansion", "perfect")]
    estimated, perfect = run(receivers, 45, 1000, flat, code=CODE | {"rate": 0.75})
    assert estimated["frame_errors"] <= perfect["frame_errors"] + 3 and estimated["channel_nmse_db"] < -52


@pytest.mark.parametrize(
    ("waveform", "blocks", "keys", "ebn0_db", "numbers", "nmse_db"),
    [
        ("afdm", 14, {"speed_kmh": 30, "last_tap": 17}, 32, [15945, 17354, 19032], -25),
        ("zak-otfs", 4, {"speed_kmh": 250, "last_tap": 12, "shift_samples": 0}, 27.5, [3647, 4804, 5504, 12727], -22),
    ],
    ids=["slow", "short"],
)
def test_what_a_fit_misses_does_not_pass_for_noise(waveform, blocks, keys, ebn0_db, numbers, nmse_db):
    """These pilots have few samples to spare. In these fades each fit would raise the noise level, and so miss more."""
    rich = {"profile": "tdl-c", "delay_spread_ns": 300, "delays": "fractional", "paths_per_tap": 4, "carrier_hz": 4e9}
    study = ol.Study(
        ebn0_db=ebn0_db,
        frame={
            "delay_bins": 308,
            "doppler_bins": blocks,
            "guard": 20,
            "qam": 16,
            "subcarrier_spacing_hz": 4.32e6 / 308,
            "interpolation": "cut-sinc",
        },
        channel=rich | keys,
        transport={"bits_per_sample": 3.0, "interleaver": "symbol"},
        receiver={"kind": "lmmse", "waveform": waveform, "csi": "basis-expansion"},
    )
    ((curve, scenario, receiver),) = curves_of(study)
    records = Trial(scenario, np.array(numbers)).run(receiver, *curve.snrs_db)
    assert not records["frame_error"].any()
    assert (records["estimate_error"] < 10 ** (nmse_db / 10) * records["channel_energy"]).all()


def test_the_noise_level_that_a_link_is_given_is_not_used():
    link = ol.Link(FRAME, CODE, {"kind": "soft-turbo", "csi": "data-aided"}, spread=ol.Spread(7, 2))
    received = ol.draw_frames(
        small_study(frame=FRAME, code=CODE, channel=RICH, receiver=link.receiver), range(3), snr_db=9
    ).received
    np.testing.assert_array_equal(link.receive(received).estimates, link.receive(received, 100.0).estimates)


class OwnEstimator(ol.Receiver):
    """Least squares for one static tap."""

    def receive(self, observation, decoder):
        sent, received, heard = observation.pilots
        gain = np.vdot(sent[heard], received[heard]) / np.vdot(sent[heard], sent[heard])
        assert gain == pytest.approx(3e-5j, rel=0.01)
        decoder.decode(*observation.with_channel(ol.Paths([gain], [0], [0])).lmmse())


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "ocdm"])
@pytest.mark.parametrize("csi", ["estimated", "data-aided"])
@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_a_users_receiver_sees_the_pilots(waveform, csi):
    receiver = OwnEstimator(waveform=waveform, csi=csi)
    (record,) = quick_run(
        small_study(snr_db=135, channel={"paths": [{"gain": 3e-5j}]}, stop=frames(2), receiver=receiver)
    )
    assert record["bit_errors"] == 0


class Slow(ol.ChannelModel):
    def draw(self, rng, grid, frame):
        return ol.Paths([0.8, 0.6j], [0, 4], rng.uniform(-0.3, 0.3, 2))


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm"])
def test_a_model_without_a_spread_is_estimated(waveform):
    (record,) = run([{"kind": "soft-turbo", "waveform": waveform, "csi": "data-aided"}], 20, 4, Slow())
    assert record["frame_errors"] == 0 and record["nmse"] < 1e-3


def test_dmrs_costs_little_beside_the_true_channel():
    channel = {"profile": "tdlc300", "delays": "fractional", "paths_per_tap": 16, "max_doppler_hz": 100}
    tables = {
        "frame": {"delay_bins": 300, "doppler_bins": 14, "guard": 21},
        "antennas": {"receive": 2},
        "transport": {"mcs": 16},
        "code": None,
    }
    (estimated,), (weaker,) = (
        run([{"kind": "ofdm", "pilots": "dmrs", "csi": csi}], snr_db, 150, channel, **tables)
        for csi, snr_db in (("estimated", 8.0), ("perfect", 7.7))
    )
    assert 20 < estimated["frame_errors"] <= weaker["frame_errors"]


def test_an_estimates_floor_near_the_doppler_limit_is_warned_of():
    study = small_study(
        channel={"profile": "etu", "max_doppler_bins": 3.99}, snr_db=40, stop=frames(30),
        receiver={"kind": "lmmse", "csi": "data-aided"}, frame=FRAME | {"doppler_bins": 8, "guard": 21, "qam": 64},
    )  # fmt: skip
    with pytest.warns(ol.StudyWarning, match='floor of csi = "data-aided"'):
        quick_run(study)


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize("loss_db", [-60, 100])
def test_a_path_loss_changes_no_warning_of_a_floor(loss_db):
    def warned(snr_db, doppler, loss_db):
        gain = 10 ** (-loss_db / 20)
        paths = [
            {"gain": [0.7 * gain, 0], "delay_samples": delay, "doppler_hz": sign * doppler}
            for delay, sign in ((0, 1), (3, -1))
        ]
        study = small_study(
            channel={"paths": paths}, snr_db=snr_db + loss_db, stop=frames(6),
            receiver={"kind": "lmmse", "csi": "data-aided"}, frame=FRAME | {"doppler_bins": 8, "qam": 64},
        )  # fmt: skip
        results = quick_run(study)
        assert results[0]["frame_errors"]
        return any("floor of csi" in each for each in results.warnings)

    assert not warned(10, 300, loss_db) and warned(60, 7490, loss_db)


def test_a_floor_that_the_true_channel_has_too_is_not_blamed_on_the_estimator():
    receiver = {"kind": "ofdm", "csi": "estimated"}
    channel = {"profile": "eva", "max_doppler_bins": 3}
    keys = {"frame": FRAME | {"qam": 256}, "code": {"rate": 0.8}}
    (true,) = run([receiver | {"csi": "perfect"}], 45, 6, channel, **keys)
    estimated = run([receiver], 45, 6, channel, **keys)
    assert true["fer"] == 1 and estimated[0]["channel_nmse_db"] > -35 and not estimated.warnings


class Scaled(ol.Receiver):
    """It is given a channel estimate, offers its `factors` times that as its own, and filters with the first."""

    factors: tuple[float, ...]

    def receive(self, observation, decoder):
        paths = observation.channel
        own = [
            observation.with_channel(ol.Paths(factor * paths.gains, paths.delays, paths.dopplers))
            for factor in self.factors
        ]
        decoder.decode(*own[0].lmmse())


class Unseen(ol.Receiver):
    def receive(self, observation, decoder):
        _ = observation.pilots
        decoder.decode(np.ones(observation.batch.layout.symbols_shape), 1.0)


@pytest.mark.parametrize("csi", ["perfect", "basis-expansion"])
@pytest.mark.parametrize("tables", [{}, {"radio": {"frequency_offset_hz": 3000}}], ids=str)
def test_a_row_shows_the_nmse_of_the_estimate_that_its_receiver_used(csi, tables):
    receivers = [Scaled(name=str(factors), csi=csi, factors=factors) for factors in ((0.5,), (0.75, 3.0))]
    channel = {"profile": "eva", "delays": "rounded", "max_doppler_bins": 1}
    study = small_study(snr_db=50, frame=FRAME, channel=channel, receiver=receivers, stop=frames(3), **tables)
    assert [row["nmse"] for row in quick_run(study)] == pytest.approx([0.5**2, 0.25**2], rel=0.02)


def test_an_estimate_that_a_receiver_keeps_to_itself_has_no_nmse():
    receivers = [Unseen(csi="estimated"), {"kind": "lmmse", "csi": "estimated"}]
    own, built_in = quick_run(small_study(snr_db=10, frame=FRAME, receiver=receivers, stop=frames(2)))
    assert np.isnan(own["channel_nmse_db"]) and built_in["channel_nmse_db"] < -5
