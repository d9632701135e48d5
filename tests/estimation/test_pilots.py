"""Superimposed pilots, a user's, DMRS among data, and the receiver's other keys for its channel."""

import numpy as np
import pytest

import otfs_link as ol
from tests.helpers import SIGMAS, WAVEFORMS, Scattered, counts, frames, gaussian, quick_run, small_study

FRAME = {"delay_bins": 96, "doppler_bins": 14, "guard": 9, "qam": 16}
CHANNEL = {"profile": "eva", "max_doppler_bins": 0.8, "last_tap": 7}
SUPERIMPOSED = {"csi": "estimated", "pilots": "superimposed"}


def run(receiver, snr_db=25, count=20, **tables):
    keys = {"frame": FRAME, "channel": CHANNEL, "transport": {"rate": 0.5}, "stop": frames(count)} | tables
    return quick_run(small_study(snr_db=snr_db, receiver=receiver, **keys))


def test_the_first_estimate_from_superimposed_pilots_meets_its_closed_form():
    """Five equal paths with a share of 0.3 at 10 dB. The closed form knows their powers, which the estimator learns."""
    channel = {"delays_ns": np.arange(5) * 1e9 / (16 * 15e3), "powers_db": [0] * 5, "max_doppler_bins": 0}
    receiver = {"kind": "lmmse", "waveform": "cp-otfs", "csi": "basis-expansion", "pilots": "superimposed"}
    frame = {"delay_bins": 16, "doppler_bins": 16, "guard": 4, "qam": 4}
    (row,) = run(receiver | {"pilot_share": 0.3}, 10, 2000, frame=frame, channel=channel | {"delays": "rounded"})
    assert 1 - SIGMAS * 0.015 < row["nmse"] / (5 / (5 + 256 * 0.3 / 0.8)) < 1.15


@pytest.mark.parametrize("waveform", [*WAVEFORMS[:9], "oddm", "zak-otfs"])
def test_every_waveform_takes_superimposed_pilots_at_no_cost_in_rate(waveform):
    receivers = [{"waveform": waveform, "name": "true"}, {"waveform": waveform} | SUPERIMPOSED]
    true, estimated = run(receivers, frame=FRAME | {"doppler_bins": 16}, channel=CHANNEL | {"paths_per_tap": 2})
    assert estimated["spectral_efficiency"] == true["spectral_efficiency"]
    assert estimated["ebn0_db"] == pytest.approx(true["ebn0_db"], abs=0.01)
    assert estimated["frame_errors"] == 0 and estimated["channel_nmse_db"] < -10


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_superimposed_pilots_take_their_share_at_a_constant_amplitude(waveform):
    link = ol.Link(
        FRAME | {"qam": 4}, receiver=SUPERIMPOSED | {"waveform": waveform, "pilot_share": 0.2}, spread=ol.Spread(7, 1)
    )
    bits = np.random.default_rng(0).integers(2, size=link.information_bits)
    sent = link.transmit([bits, 1 - bits])  # Opposite bits make opposite 4-QAM symbols.
    pilots, data = (sent[0] + sent[1]) / 2, (sent[0] - sent[1]) / 2
    is_sent = np.abs(pilots) > 1e-3
    np.testing.assert_allclose(np.abs(pilots[is_sent]) ** 2, 0.2, rtol=1e-4)
    assert np.mean(np.abs(data[is_sent]) ** 2) == pytest.approx(0.8, rel=0.03)


def test_with_the_true_channel_superimposed_pilots_cost_their_share_and_no_more():
    (plain,) = run({"kind": "lmmse"}, 12, transport=None)
    (shared,) = run(
        {"kind": "lmmse", "pilots": "superimposed", "pilot_share": 0.5}, 12 + 10 * np.log10(2), transport=None
    )
    assert shared["bit_errors"] == pytest.approx(plain["bit_errors"], abs=3) and plain["bit_errors"] > 1000


class GuardedPoint(ol.Pilots):
    """Raviteja's pilot in the middle of OTFS's grid, whose guard spans only some Dopplers."""

    def place(self, grid):
        values, is_data = (
            np.zeros((grid.data_rows, grid.doppler_bins)),
            np.ones((grid.data_rows, grid.doppler_bins), bool),
        )
        values[40, 7], is_data[33:48, 2:13] = 12, False
        return values, is_data


class OnData(ol.Pilots):
    def place(self, grid):
        shape = grid.data_rows, grid.doppler_bins
        return 0.5 * np.exp(2j * np.pi * np.random.default_rng(0).random(shape)), np.ones(shape, bool)


class Given(ol.Pilots):
    placed: object

    def place(self, grid):
        return self.placed


@pytest.mark.parametrize(
    ("keys", "layers", "nmse_db"),
    [
        ({"waveform": "ofdm", "pilots": Scattered(step=6)}, 1, -30),
        ({"waveform": "ofdm", "pilots": Scattered(layers=2)}, 2, -27),
        ({"pilots": GuardedPoint}, 1, -22),
        ({"pilots": OnData()}, 1, -10),
        ({"waveform": "ofdm", "pilots": "dmrs", "dmrs_data": True, "dmrs_symbols": [1, 5, 8, 12]}, 1, -25),
        ({"waveform": "ofdm", "pilots": "dmrs", "dmrs_data": True, "dmrs_symbols": [1, 5, 8, 12]}, 2, -22),
    ],
    ids=str,
)
def test_the_estimator_works_from_any_pilots(keys, layers, nmse_db):
    (row,) = run(keys | {"csi": "estimated"}, 30, antennas={"transmit": layers, "receive": layers})
    assert row["frame_errors"] == 0 and row["channel_nmse_db"] < nmse_db


def test_dmrs_among_data_leaves_half_of_its_symbols_to_them_at_the_datas_power():
    link = ol.Link(FRAME | {"qam": 4}, receiver={"waveform": "ofdm", "pilots": "dmrs", "dmrs_data": True})
    assert link.capacity == 2 * (96 * 14 - 2 * 48)
    sent = link.transmit(np.random.default_rng(0).integers(2, size=link.information_bits))
    np.testing.assert_allclose(np.abs(np.fft.fft(sent.reshape(14, -1)[:, 9:], norm="ortho")), 1, atol=1e-5)


def test_a_users_pilots_are_stored_by_their_fields_and_reach_workers(tmp_path):
    receiver = {"waveform": "ofdm", "csi": "estimated", "pilots": Scattered()}
    study = small_study(frame=FRAME, receiver=receiver, stop=frames(2), sweep={"receiver.pilots.step": [3, 4]})
    results = quick_run(study, tmp_path, workers=2)
    assert results[0]["spectral_efficiency"] < results[-1]["spectral_efficiency"]
    assert counts(ol.Results.load(tmp_path)) == counts(quick_run(study))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"waveform": "ofdm", "pilots": Scattered(step=48)}, "pilots: .*cannot resolve the channel.* need 8 pilots"),
        ({"pilots": Scattered()}, r"pilots: Scattered.place: .*symbols, \(87, 14\), not \(1, 96, 14\)"),
        ({"pilots": Given(placed=[1, 2, 3])}, r"pilots: .*must return \(values, is_data\)"),
        ({"pilots": Given(placed=(np.zeros((87, 14)), np.ones((87, 14))))}, "pilots: .*needs a pilot that is not 0"),
        ({"pilots": Given(placed=(np.ones((87, 14)), np.zeros((87, 14))))}, "pilots: .*no symbol for data"),
        ({"pilots": ol.Pilots()}, "pilots: .*must define place"),
        ({"pilots": "scattered"}, "pilots: must be one of 'comb', 'dmrs', 'superimposed' or an ol.Pilots"),
        ({"pilot_share": 0.2}, 'pilot_share: applies only to pilots = "superimposed"'),
        ({"pilots": "superimposed", "pilot_energy": 3}, "pilot_energy: .*give pilot_share"),
        ({"waveform": "ofdm", "dmrs_data": True}, 'dmrs_data: applies only to pilots = "dmrs"'),
        ({"csi_error_db": -20}, 'csi_error_db: applies only to csi = "perfect"'),
        ({"guard": 96}, r"guard: must be less than frame.delay_bins \(96\)"),
    ],
)
def test_what_cannot_work_is_refused_with_what_it_needs(keys, message):
    with pytest.raises(ol.StudyError, match=rf"^receiver\[0\].{message}"):
        run([{"csi": "estimated"} | keys])


def test_a_frame_too_small_for_superimposed_pilots_is_refused():
    with pytest.raises(ol.StudyError, match=r"pilots at 7.2 bits a symbol need \d+ symbols, and the frame has 1218"):
        run(SUPERIMPOSED, frame=FRAME | {"qam": 256}, transport={"rate": 0.9})


def test_a_receivers_guard_takes_the_place_of_the_frames():
    ofdm = {"waveform": "ofdm", "csi": "estimated"}
    otfs, own = run([{"csi": "estimated"}, ofdm | {"guard": 7}], 11, frame=FRAME | {"guard": 15})
    assert counts([own]) == counts(run(ofdm, 11, frame=FRAME | {"guard": 7})) and 0 < own["frame_errors"] < 20
    assert counts([otfs]) == counts(run({"csi": "estimated"}, 11, frame=FRAME | {"guard": 15}))
    assert ol.Link(FRAME, receiver=ofdm | {"guard": 7}).samples == 14 * (96 + 7)


@pytest.mark.parametrize("channel", [CHANNEL, CHANNEL | {"doppler_shift_hz": 3000}, {"profile": "awgn"}], ids=str)
def test_an_error_on_the_true_gains_has_its_nmse_and_counts_as_noise(channel):
    receivers = [{"kind": "lmmse", "csi_error_db": -15}, {"kind": "lmmse", "name": "true"}]
    erring, true = run(receivers, 40, 400, channel=channel, transport=None)
    assert erring["nmse"] == pytest.approx(10**-1.5, rel=SIGMAS / 400**0.5)
    assert erring["bit_errors"] > true["bit_errors"] and np.isnan(true["channel_nmse_db"])


@pytest.mark.parametrize("waveform", ["otfs", "rcp-otfs"])
def test_the_threshold_estimator_reads_whole_dopplers_with_one_cells_noise_for_each_path(waveform):
    """Noise alone passes three standard deviations in one cell of 8000."""
    paths = [{"gain": 0.5, "delay_samples": delay, "doppler_bins": bins} for delay, bins in enumerate([2, -3, 0, 5])]
    receiver = {"kind": "lmmse", "waveform": waveform, "csi": "read-off", "pilot_energy": 10}
    (row,) = run(receiver, 20, 400, channel={"paths": paths})
    assert row["nmse"] == pytest.approx((4 + 52 * 10 * np.exp(-9)) * 0.01 / 140, rel=SIGMAS / 1600**0.5)


class OwnBatch(ol.Receiver):
    """It takes each frame's true channel in a form of its own, with a delay more in every second frame."""

    def receive_batch(self, observation, decoder):
        channels = [
            ol.Paths(np.r_[each.gains, 0], np.r_[each.delays, 3.5 * (frame % 2)], np.r_[each.dopplers, frame])
            for frame, each in enumerate(observation.channels)
        ]
        own = observation.with_channel(channels, observation.noise_variances)
        np.testing.assert_allclose(own.lmmse(exact=True).values, observation.lmmse(exact=True).values, atol=2e-3)
        with pytest.raises(ValueError, match="channels"):
            observation.with_channel(channels * 2)
        decoder.decode(own.lmmse())


@pytest.mark.parametrize("pilots", ["comb", "superimposed"])
def test_a_batch_takes_a_users_estimates(pilots):
    channel = {"profile": "eva", "delays": "rounded", "paths_per_tap": 1, "max_doppler_bins": 0.8}
    (row,) = run(OwnBatch(pilots=pilots, correct_cfo=False), count=7, channel=channel)
    assert row["frame_errors"] == 0 and row["nmse"] < 1e-8


def test_each_symbols_variance_follows_its_blocks_error():
    """Beyond the last DMRS symbol of a fast channel, the estimate errs far more than between two."""
    receiver = {
        "kind": "lmmse",
        "waveform": "ofdm",
        "csi": "basis-expansion",
        "pilots": "dmrs",
        "dmrs_symbols": [1, 4, 7],
    }
    study = small_study(frame=FRAME, channel=CHANNEL, receiver=receiver)
    replays = [ol.replay(study, frame, snr_db=35) for frame in range(60)]
    errors = np.array([np.abs(each.iterations[0].estimates - each.symbols) ** 2 for each in replays])
    variances = np.array([each.iterations[0].variances for each in replays])
    by_symbol = np.median(errors, axis=(0, 1))
    assert by_symbol[-1] > 30 * by_symbol[2]
    np.testing.assert_allclose(np.log2(np.median(errors / variances, axis=(0, 1)) / np.log(2)), 0, atol=1)


def test_the_noise_under_data_is_read_in_the_channels_fades():
    link = ol.Link(FRAME | {"delay_bins": 256}, receiver=SUPERIMPOSED | {"pilot_share": 0.3}, spread=ol.Spread(1, 0))
    rng, paths = np.random.default_rng(0), ol.Paths([0.7, 0.7], [0, 1], [0, 0])
    arrived = ol.propagate(link.transmit(rng.integers(2, size=link.information_bits)), paths, link.grid)
    found = ol.estimate_channel(arrived + 0.1 * gaussian(rng, link.samples), link)
    assert found.noise_variance == pytest.approx(0.01, rel=0.4)
