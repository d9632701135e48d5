"""Signals with and without prefixes, the waveform that a user's receiver sees, and channel matrices."""

import numpy as np
import pytest

import otfs_link as ol
from tests.helpers import WAVEFORMS, dense_channel, frames, gaussian, quick_run, random_paths, small_study

FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 4}
SMALL = ol.Grid(12, 4, guard=3)


class Reversed(ol.Waveform):
    guard = "zero-rows"

    def to_blocks(self, symbols):
        return symbols[::-1]

    def from_blocks(self, blocks):
        return blocks[::-1]


def observed(study, snr_db, **keys):
    """What a user's receiver gets of frame 0, and that frame."""
    kept = []

    class Keeper(ol.Receiver):
        def receive(self, observation, decoder):
            kept.append(observation)
            decoder.decode(*observation.lmmse())

    replay = ol.replay(study.vary({"receiver": [Keeper(**keys)]}), 0, snr_db=snr_db)
    return kept[0], replay


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=str)
@pytest.mark.parametrize(("csi", "receive"), [("perfect", 1), ("perfect", 2), ("data-aided", 1)])
def test_a_link_finds_in_a_studys_frames_what_the_study_does(waveform, csi, receive):
    receiver = {"kind": "lmmse", "waveform": waveform, "csi": csi}
    channel = {"delays_ns": [0, 2100], "powers_db": [0, -3], "max_doppler_bins": 0.8, "delays": "rounded"}
    study = small_study(receiver=receiver, antennas={"receive": receive}, channel=channel)
    link = ol.Link(FRAME, receiver=receiver, antennas=study.antennas, spread=ol.Spread(1, 0.8))
    drawn = ol.draw_frames(study, range(2), snr_db=20)
    found = link.receive(drawn.received, 0.01, drawn.channels if csi == "perfect" else None)
    expected = ol.replay(study, 1, snr_db=20).iterations[-1].estimates
    np.testing.assert_allclose(found.estimates[1], expected, atol=2e-3)


def test_a_link_that_cannot_know_a_studys_chirp_says_so():
    receiver = {"kind": "lmmse", "waveform": "afdm"}
    drawn = ol.draw_frames(small_study(receiver=receiver), [0], snr_db=20)
    with pytest.warns(ol.StudyWarning, match="c1 from its highest Doppler"):
        ol.Link(FRAME, receiver=receiver).receive(drawn.received, 0.01, drawn.channels)


def test_other_lengths_are_refused_with_both_forms():
    with pytest.raises(ValueError, match=r"received must have shape \(296,\), or \(256,\) without prefixes"):
        ol.Link(FRAME, receiver={"kind": "ofdm"}).receive(np.zeros(261), 0.1, ol.Paths(1, 0, 0))
    with pytest.raises(ValueError, match=r"received must have shape \(261,\), or a batch"):  # the tail holds data
        ol.Link(FRAME, receiver={"kind": "lmmse", "waveform": "rzp-otfs"}).receive(
            np.zeros(256), 0.1, ol.Paths(1, 0, 0)
        )


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=str)
def test_an_observation_has_the_waveform_that_is_sent_and_both_forms_of_it(waveform):
    seen, replay = observed(small_study(), 150, waveform=waveform)
    sent = ol.modulate(replay.symbols, seen.grid, seen.waveform)
    arrived = dense_channel(replay.channel, seen.grid, sent.size) @ sent
    np.testing.assert_allclose(seen.remove_prefixes(arrived), seen.received, atol=1e-4)
    np.testing.assert_allclose(seen.add_prefixes(seen.remove_prefixes(sent)), sent, atol=1e-12)
    short, whole = (ol.demodulate(each, seen.grid, seen.waveform) for each in (seen.received, arrived))
    np.testing.assert_allclose(short, whole, atol=1e-4)


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=str)
def test_an_observations_matrix_gives_what_was_received(waveform):
    channel = {"profile": "etu", "max_doppler_bins": 1.5, "delays": "fractional", "last_tap": 4}
    study = small_study(channel=channel, antennas={"transmit": 2, "receive": 3}, receiver={"kind": "lmmse"})
    seen, replay = observed(study, 150, waveform=waveform)
    sent = seen.remove_prefixes(ol.modulate(replay.symbols, seen.grid, seen.waveform))
    np.testing.assert_allclose(seen.channel_matrix() @ sent.ravel(), seen.received.ravel(), atol=1e-4)


@pytest.mark.parametrize("waveform", ["otfs", "cp-otfs", "rcp-otfs", "rzp-otfs", "ofdm", "afdm"])
def test_an_observations_matrix_holds_with_pilots(waveform):
    kept = []

    class Told(ol.Receiver):
        def receive(self, observation, decoder):
            kept.append(observation.with_channel(paths))
            decoder.decode(*observation.lmmse())

    paths = ol.Paths([1, 0.5j], [0, 2], [0.3, -0.6])
    link = ol.Link(FRAME, receiver=Told(waveform=waveform, csi="data-aided"), spread=ol.Spread(2, 1))
    sent = link.transmit(np.random.default_rng(0).integers(2, size=link.information_bits))
    link.receive(dense_channel(paths, link.grid, sent.size) @ sent)
    (seen,) = kept
    np.testing.assert_allclose(seen.channel_matrix() @ seen.remove_prefixes(sent), seen.received, atol=1e-5)


@pytest.mark.filterwarnings("ignore:the sinc tails")
@pytest.mark.parametrize("waveform", [*WAVEFORMS, Reversed()], ids=str)
def test_every_waveforms_matrices_are_those_of_the_dense_channel(waveform):
    rng = np.random.default_rng(0)
    paths = random_paths(rng, SMALL, fractional_delay=True)
    rows = SMALL.data_rows if waveform in ("otfs", "otsm", Reversed()) else SMALL.delay_bins
    units = np.eye(rows * 4).reshape(-1, rows, 4)
    sent = ol.modulate(units, SMALL, waveform)
    arrived = sent @ dense_channel(paths, SMALL, sent.shape[1]).T
    expected = ol.demodulate(arrived, SMALL, waveform).reshape(len(units), -1).T
    found = ol.channel_matrix(paths, SMALL, waveform=waveform)
    np.testing.assert_allclose(found.toarray()[:, : len(units)], expected, atol=1e-10)

    prefixes = 0 if waveform == "rzp-otfs" else (sent.shape[1] - 48) // 3
    kept = np.arange(sent.shape[1]).reshape(max(prefixes, 1), -1)[:, 3 * bool(prefixes) :].ravel()
    in_time = ol.channel_matrix(paths, SMALL, "time", waveform)
    np.testing.assert_allclose(in_time @ sent[:, kept].T, arrived[:, kept].T, atol=1e-10)
    samples = gaussian(rng, kept.size)
    by_row = np.r_[np.arange(48).reshape(4, 12).T.ravel(), 48 : kept.size]
    in_rows = ol.channel_matrix(paths, SMALL, "delay-time", waveform)
    np.testing.assert_allclose(in_rows @ samples[by_row], (in_time @ samples)[by_row], atol=1e-10)


def test_a_matrix_that_would_take_long_is_refused():
    with pytest.raises(ValueError, match='use domain="time"'):
        ol.channel_matrix(ol.Paths(1, 0, 0), ol.Grid(512, 128, 31), waveform="afdm")


@pytest.mark.parametrize("csi", ["estimated", "data-aided"])
@pytest.mark.parametrize("waveform", ["otfs", "otsm", "cp-otfs", "rcp-otfs", "rzp-otfs", "ofdm", "dft-s-ofdm"])
def test_a_frame_with_one_data_row_runs(waveform, csi):
    study = small_study(
        snr_db=40,
        frame={"delay_bins": 12, "doppler_bins": 4, "guard": 11, "qam": 4},
        channel={"paths": [{"gain": 1}, {"gain": 0.2j, "delay_samples": 5}]},
        stop=frames(6),
        receiver={"kind": "lmmse", "waveform": waveform, "csi": csi},
    )
    assert ol.draw_frames(study, [0], snr_db=40).symbols.shape == (1, 1, 4)
    (record,) = quick_run(study)
    assert (record["frames"], record["bit_errors"]) == (6, 0)
