"""Delays beyond the guard, against dense matrices of the whole time signal."""

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.link.trial import Trial
from otfs_link.ops.lmmse.filters import mutual_information
from tests.helpers import SIGMAS, WAVEFORMS, counts, dense_channel, frames, gaussian, quick_run, scenario_of

PATHS = [
    {"gain": [0.7, 0.1], "doppler_bins": 0.3}, {"gain": [-0.2, 0.4], "delay_samples": 3, "doppler_bins": -0.4},
    {"gain": [0.3, -0.45], "delay_samples": 7, "doppler_bins": 0.1},
]  # fmt: skip


def study_of(receiver, guard=2, **keys):
    frame = {"delay_bins": 24, "doppler_bins": 4, "guard": guard, "qam": 16}
    usual = {"snr_db": [18], "frame": frame, "channel": {"paths": PATHS, "last_tap": 7}, "stop": frames(50)}
    return ol.Study(receiver=receiver, **usual | keys)


def dense_model(link, paths):
    """From the symbols to the kept samples, and from the frame before's samples to the power on those."""
    grid = link.grid
    samples = link.samples
    rows = link.information_bits // (4 * grid.doppler_bins)
    sending = ol.modulate(np.eye(rows * grid.doppler_bins).reshape(-1, rows, grid.doppler_bins), grid, link.waveform).T
    kept = link._chain.layout.guard.without_prefixes(np.arange(samples))
    turned = ol.Paths(
        paths.gains * np.exp(-2j * np.pi * paths.dopplers * samples / grid.samples), paths.delays, paths.dopplers
    )
    both = dense_channel(turned, ol.Grid(grid.delay_bins, grid.doppler_bins, grid.reach), 2 * samples)[samples + kept]
    is_far = np.arange(samples) < samples - grid.guard * (link.waveform.guard in ("zero-rows", "frame-zeros"))
    return both[:, samples:] @ sending, np.abs(both[:, :samples]) ** 2 @ is_far


def link_of(study):
    return ol.Link(study.frame, receiver=study.receiver[0], spread=study.channel.spread(study.frame.grid))


@pytest.mark.parametrize("guard", [0, 2, 5])
@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_the_frame_before_interferes_and_the_filter_and_the_limit_are_the_dense_ones(waveform, guard):
    study = study_of({"kind": "lmmse", "waveform": waveform}, guard)
    link = link_of(study)
    count = 400
    drawn = ol.draw_frames(study, range(count), snr_db=100)
    matrix, before = dense_model(link, drawn.channels[0])
    left = drawn.received - drawn.symbols.reshape(count, -1) @ matrix.T
    assert before.any()
    np.testing.assert_allclose(np.mean(np.abs(left) ** 2, axis=0), before, rtol=SIGMAS / count**0.5, atol=1e-8)

    noise = 10**-1.8
    seen = ol.replay(study, 0, snr_db=18)
    whitened = matrix / np.sqrt(noise + before)[:, None]
    errors = np.linalg.inv(whitened.conj().T @ whitened + np.eye(matrix.shape[1]))
    filtered = errors @ whitened.conj().T @ (seen.received / np.sqrt(noise + before))
    (ours,) = seen.iterations
    mmse = (ours.variances / (1 + ours.variances)).ravel()
    np.testing.assert_allclose(ours.estimates.ravel() * (1 - mmse), filtered, atol=3e-3)
    assert mmse.mean() == pytest.approx(np.diag(errors).real.mean(), rel=0.01)

    limit = study.vary({"receiver.kind": "outage"})
    scenario = scenario_of(limit)
    ((_, observation),) = Trial(scenario, np.arange(1)).observed(scenario.chain(limit.receiver[0]), 18)[1]
    bits = mutual_information(observation.response, observation.layout.rows, observation.noise)
    assert bits[0] == pytest.approx(-np.linalg.slogdet(errors)[1] / np.log(2), rel=0.005)


@pytest.mark.parametrize("waveform", ["ofdm", "otfs"])
def test_two_layers_on_three_antennas_get_the_dense_filter(waveform):
    rng = np.random.default_rng(0)
    frame = {"delay_bins": 16, "doppler_bins": 3, "guard": 1, "qam": 4}
    receiver = {"kind": "lmmse", "waveform": waveform}
    link = ol.Link(frame, receiver=receiver, antennas={"transmit": 2, "receive": 3}, spread=ol.Spread(10, 1))
    paths = ol.Paths(gaussian(rng, 3, 3, 2) / 2, [0, 4, 10], [0.2, -0.5, 0.7])
    received = gaussian(rng, 3, link.samples)
    found = link.receive(received, 0.03, paths)
    size = found.estimates.size
    sent = ol.modulate(np.eye(size).reshape(size, *found.estimates.shape), link.grid, waveform) / 2**0.5
    kept = link._chain.layout.guard.without_prefixes(np.arange(link.samples))
    matrix = ol.propagate(sent, paths, link.grid)[..., kept].reshape(size, -1).T
    late = paths.delays[:, None] - np.arange(kept.size) > 1
    deviations = np.sqrt(0.03 + (np.abs(paths.gains) ** 2).mean(axis=2).T @ late).ravel()
    matrix /= deviations[:, None]
    filtered = np.linalg.solve(
        matrix.conj().T @ matrix + np.eye(size), matrix.conj().T @ (received[:, kept].ravel() / deviations)
    )
    np.testing.assert_allclose((found.estimates / (1 + found.variances)).ravel(), filtered, atol=5e-3)


@pytest.mark.parametrize("beyond", [4, 20])
def test_one_pass_ofdm_has_the_sinr_of_theory_and_knows_it(beyond):
    frame = {"delay_bins": 64, "doppler_bins": 14, "guard": 3, "qam": 4}
    channel = {"paths": [{"gain": 1, "delay_samples": 3 + beyond}], "last_tap": 3 + beyond}
    study = study_of({"kind": "ofdm"}, frame=frame, channel=channel)
    kept = (1 - beyond / 64) ** 2
    seen = [ol.replay(study, number, snr_db=20) for number in range(40)]
    errors = np.array([each.iterations[0].estimates - each.symbols for each in seen])
    np.testing.assert_allclose(seen[0].iterations[0].variances, (1 - kept + 0.01) / kept, rtol=1e-4)
    # Each OFDM symbol's errors come from twice as many samples as the path is late.
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(
        (1 - kept + 0.01) / kept, rel=SIGMAS / (40 * 14 * 2 * beyond) ** 0.5
    )


ETU = {
    "frame": {"delay_bins": 128, "doppler_bins": 8, "guard": 0, "qam": 64},
    "channel": {"profile": "etu", "max_doppler_hz": 100, "last_tap": 10},
    "transport": {"rate": 0.75, "interleaver": "symbol"}, "snr_db": [45], "stop": frames(100),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
@pytest.mark.parametrize("csi", ["perfect", "data-aided"])
@pytest.mark.parametrize("waveform", ["ofdm", "otfs", "afdm", "dft-s-ofdm"])
def test_without_any_guard_soft_turbo_has_no_floor(waveform, csi):
    assert quick_run(study_of({"kind": "soft-turbo", "waveform": waveform, "csi": csi}, **ETU))[0]["frame_errors"] <= 1


def test_simple_receivers_suffer_it_and_iterations_help_them():
    kinds = "ofdm", "single-tap", "rake", "turbo-rake"
    receivers = [{"kind": kind} for kind in kinds] + [{"kind": "ofdm", "name": "turbo", "iterations": 5}]
    lost = {point["receiver"]: point["frame_errors"] for point in quick_run(study_of(receivers, **ETU))}
    assert lost["ofdm"] > 10 and lost["single-tap"] > 10
    assert lost["turbo"] < lost["ofdm"] and lost["turbo-rake"] < lost["single-tap"]
    (mpa,) = quick_run(study_of({"kind": "mpa"}, frame={"delay_bins": 32, "doppler_bins": 8, "guard": 2, "qam": 4}))
    assert mpa["ber"] < 0.01


def test_a_last_tap_that_no_delay_needs_changes_nothing():
    usual = study_of({"kind": "soft-turbo", "waveform": "ofdm"}, 7, channel={"paths": PATHS}, snr_db=[10])
    assert counts(quick_run(usual)) == counts(quick_run(usual.vary({"channel.last_tap": 20})))


def test_a_drawn_channel_keeps_its_last_tap_on_a_plain_grid():
    grid = ol.Grid(24, 4, 2)
    paths = ol.Channel(paths=PATHS, last_tap=7).draw(np.random.default_rng(0), grid, 0)
    expected = dense_channel(paths, ol.Grid(24, 4, 7))
    np.testing.assert_allclose(ol.propagate(np.eye(96), paths, grid).T, expected, atol=1e-12)
    np.testing.assert_allclose(ol.channel_matrix(paths, grid, "time").toarray(), expected, atol=1e-12)
    bare = ol.Paths(paths.gains, paths.delays, paths.dopplers)
    np.testing.assert_allclose(ol.propagate(np.eye(96), bare, ol.Grid(24, 4, 2, last_tap=7)).T, expected, atol=1e-12)
    with pytest.raises(ValueError, match="longer last_tap allows"):
        ol.propagate(np.ones(96), bare, grid)


@pytest.mark.parametrize(
    ("receiver", "channel", "message"),
    [
        ({"kind": "lmmse"}, {}, r"set channel.last_tap = 7 or more"),
        ({"kind": "lmmse"}, {"last_tap": 5}, "channel.last_tap: must lie between the longest delay, 7, and 23"),
        ({"kind": "lmmse"}, {"last_tap": 24}, "channel.last_tap: .*below frame.delay_bins"),
        ({"kind": "rake", "domain": "time"}, {"last_tap": 7}, "domain: takes no delay beyond the guard"),
        ({"kind": "ofdm", "csi": "data-aided", "pilot_subcarriers": 4}, {"last_tap": 7}, "must be at least 8"),
    ],
)
def test_what_cannot_work_is_refused(receiver, channel, message):
    with pytest.raises(ol.StudyError, match=message):
        study_of(receiver, channel={"paths": PATHS} | channel)


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_a_loop_that_fails_leaves_harq_sound_llrs():
    """Two blocks without a guard have much of their error in a few samples."""
    gains = [-0.25 - 0.73j, 0.12 + 0.37j, -0.46 + 0.59j, 0.72 - 0.42j]
    paths = [{"gain": gain, "delay_samples": d} for gain, d in zip(gains, [3.107, 0.411, 0.635, 3.08], strict=True)]
    study = ol.Study(
        snr_db=31.9, frame={"delay_bins": 128, "doppler_bins": 2, "guard": 0, "qam": 1024},
        channel={"paths": paths, "last_tap": 4, "normalise": "mean"}, stop=frames(40),
        transport={"rate": 0.815, "interleaver": "symbol", "transmissions": 2},
        receiver=[{"name": each, "waveform": each, "iterations": 5} for each in ("ofdm", "otfs", "rcp-otfs")]
        + [{"name": str(each), "kind": "ofdm", "iterations": each} for each in (1, 5)],
    )  # fmt: skip
    *soft, once, iterated = quick_run(study)
    assert all(point["first_fer"] > 0.5 and point["frame_errors"] == 0 for point in soft)
    assert iterated["frame_errors"] < once["frame_errors"] / 2
