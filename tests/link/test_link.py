"""The public blocks on plain arrays."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import otfs_link as ol
from otfs_link.link.trial import Trial
from tests.helpers import (
    SIGMAS,
    WAVEFORMS,
    dense_channel,
    frames,
    gaussian,
    quick_run,
    random_paths,
    scenario_of,
    small_study,
)

FRAME, CODE = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 4}, {"length": 216, "rate": 0.5}
PATHS = ol.Paths([0.9, 0.4j], [0, 2], [0.3, -0.7])


@pytest.mark.parametrize("order", [2, 4, 16, 64, 256, 1024])
def test_map_and_demap_equal_sums_over_all_points(order):
    rng, points, count = np.random.default_rng(order), ol.qam_points(order), order.bit_length() - 1
    labels = np.arange(order)[:, None] >> np.arange(count)[::-1] & 1
    np.testing.assert_array_equal(ol.map_qam(labels.ravel().tolist(), qam=order), points)
    symbols, variance = gaussian(rng, 2, 3, 5), rng.uniform(0.01, 4, (3, 5)) / order
    metrics = -(np.abs(symbols[..., None] - points) ** 2) / variance[..., None]
    for method, combine in ("exact", logsumexp), ("max-log", np.max):
        llrs = [combine(metrics[..., bit == 0], axis=-1) - combine(metrics[..., bit == 1], axis=-1) for bit in labels.T]
        found = ol.demap_qam(symbols, variance, qam=order, method=method)
        np.testing.assert_allclose(found, np.stack(llrs, axis=-1).reshape(2, 3, -1), atol=1e-8)
    np.testing.assert_array_equal(ol.demap_qam(points, 0, order) < 0, labels.ravel())


@given(st.integers(0, 700))
def test_propagate_takes_any_length_and_a_batch(length):
    rng, grid = np.random.default_rng(length), ol.Grid(16, 4, guard=5)
    channels, sent = [random_paths(rng, grid) for _ in range(2)], gaussian(rng, 2, length)
    matrices = [dense_channel(paths, grid, 700)[:length, :length] for paths in channels]
    np.testing.assert_allclose(ol.propagate(sent, channels[0], grid), sent @ matrices[0].T, atol=1e-10)
    np.testing.assert_allclose(ol.propagate(sent, channels, grid)[1], matrices[1] @ sent[1], atol=1e-10)


MIXED = [
    {"kind": "turbo-rake"}, {"kind": "rake", "waveform": "otsm"}, {"kind": "ofdm", "iterations": 3},
    {"kind": "soft-turbo", "csi": "basis-expansion"}, {"kind": "soft-turbo", "csi": "data-aided"},
    *({"kind": "soft-turbo", "waveform": name} for name in ("otfs", "rzp-otfs", "ofdm", "dft-s-ofdm")),
]  # fmt: skip


@pytest.mark.parametrize("receiver", MIXED, ids=lambda keys: " ".join(map(str, keys.values())))
@pytest.mark.parametrize("harq", [False, True], ids=["code", "harq 2 x 2"])
def test_a_frames_outcome_does_not_depend_on_its_batch(receiver, harq):
    tables = {"transport": {"mcs": 7, "transmissions": 3}, "antennas": {"transmit": 2, "receive": 2}}
    receiver = {"iterations": 6} | receiver if receiver["kind"] == "soft-turbo" else receiver
    study = small_study(frame=FRAME | {"guard": 8}, receiver=receiver, **tables if harq else {"code": CODE})
    scenario, numbers, passes = scenario_of(study), np.arange(24), set()
    for snr_db in 3, 6:
        whole = Trial(scenario, numbers).run(study.receiver[0], snr_db)
        parts = [Trial(scenario, part).run(study.receiver[0], snr_db) for part in np.split(numbers, [1, 2, 3, 11])]
        assert whole.tolist() == np.concatenate(parts).tolist()
        passes |= set(whole["iterations"])
    assert len(passes) > 1


class Scatterers(ol.ChannelModel):
    def draw(self, rng, grid, frame):
        paths = random_paths(rng, grid, rng.integers(1, 12), fractional_delay=frame % 3 == 0)
        return ol.Paths(paths.gains, paths.delays, paths.dopplers * [0, 0.3, 30, 1][frame // 2 % 4])


@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_channels_with_any_paths_share_a_batch_and_keep_their_samples():
    study = small_study(channel=Scatterers(), receiver={"kind": "lmmse"})
    drawn, grid = ol.draw_frames(study, range(24), snr_db=200), study.frame.grid
    expected = ol.propagate(ol.modulate(drawn.symbols, grid), drawn.channels, grid)
    np.testing.assert_allclose(drawn.received, expected, atol=5e-5)
    for frame, received in enumerate(drawn.received):
        np.testing.assert_array_equal(ol.draw_frames(study, [frame], snr_db=200).received[0], received)


@pytest.mark.parametrize("waveform", WAVEFORMS[:9])
@pytest.mark.parametrize("receive", [1, 2])
def test_drawn_frames_are_the_replayed_ones_and_follow_the_signal_model(waveform, receive):
    antennas = {"transmit": receive, "receive": receive}
    study = small_study(code=CODE, antennas=antennas, receiver={"kind": "lmmse", "waveform": waveform})
    drawn, replay = ol.draw_frames(study, range(3, 9), snr_db=120), ol.replay(study, 5, snr_db=120)
    for name in "bits", "symbols", "received":
        np.testing.assert_array_equal(getattr(drawn, name)[2], getattr(replay, name))
    np.testing.assert_allclose(ol.map_qam(drawn.bits, 4), drawn.symbols.reshape(6, -1), atol=1e-6)
    layout = scenario_of(study).chain(study.receiver[0]).layout
    sent = ol.modulate(drawn.symbols, layout.grid, layout.waveform) / np.sqrt(receive)
    guard = layout.guard
    expected = guard.in_time_order(guard.geometry.gather(ol.propagate(sent, drawn.channels, layout.grid)))
    np.testing.assert_allclose(drawn.received, expected, atol=5e-5)
    assert ol.draw_frames(study, [], snr_db=0).symbols.shape == (0, *replay.symbols.shape)


@pytest.mark.filterwarnings("ignore:the sinc tails")
@pytest.mark.parametrize("delay_bins", [32, 1024])
def test_drawn_channels_keep_the_studys_last_tap(delay_bins):
    frame = FRAME | {"delay_bins": delay_bins, "qam": 256}
    channel = {
        "delays_ns": [0, 1.5e9 / (15e3 * delay_bins)],
        "powers_db": [0, 0],
        "delays": "fractional",
        "last_tap": 3,
    }
    drawn = ol.draw_frames(small_study(frame=frame, channel=channel), range(4), snr_db=200)
    link = ol.Link(frame, receiver={"kind": "lmmse"})
    expected = ol.propagate(ol.modulate(drawn.symbols, link.grid), drawn.channels, link.grid)
    np.testing.assert_allclose(drawn.received, expected, atol=5e-5)
    np.testing.assert_allclose(link.receive(drawn.received, 1e-8, drawn.channels).estimates, drawn.symbols, atol=5e-3)


@pytest.mark.filterwarnings("ignore:.*states Dopplers up to")
def test_a_spread_that_understates_the_doppler_leaves_the_true_channel_as_it_is():
    class Understated(ol.Channel):
        def spread(self, grid):
            return ol.Spread(5, 0.01)

    keys = {"profile": "etu", "max_doppler_bins": 3, "paths_per_tap": 8}
    true, stated = (ol.draw_frames(small_study(channel=kind(**keys)), [0], snr_db=99) for kind in (dict, Understated))
    np.testing.assert_allclose(stated.received, true.received, atol=5e-5)


class ListedEtu(ol.ChannelModel):
    """A study takes these draws one by one, as a `Link` does. It expands a profile in another way, which differs by
    1e-5, and that tips a frame on which a turbo loop does not settle."""

    def draw(self, rng, grid, frame):
        return ETU.draw(rng, grid, frame)


ETU = small_study().channel


@pytest.mark.parametrize(("kind", "channel"), [("soft-turbo", ListedEtu()), ("lmmse", ETU)])
def test_a_link_makes_the_errors_of_the_study_on_its_frames(kind, channel):
    study = small_study(snr_db=4, code=CODE, stop=frames(100), receiver={"kind": kind}, channel=channel)
    drawn, link = ol.draw_frames(study, range(100), snr_db=4), ol.Link(FRAME, CODE, {"kind": kind})
    found, (record,) = link.receive(drawn.received, 10**-0.4, drawn.channels), quick_run(study)
    sent = link.receive(ol.draw_frames(study, range(100), snr_db=60).received, 1e-6, drawn.channels)
    assert sent.solved.all() and (found.bits != sent.bits).any(axis=1).sum() == record["frame_errors"] > 5
    assert found.iterations.mean() == pytest.approx(record["mean_iterations"])


def test_a_chain_made_by_hand_has_the_studys_frames_and_fer():
    count, noise, rng, grid = 1500, 10**-0.5, np.random.default_rng(0), ol.Grid(32, 8, 5)
    code, mixer = ol.LdpcCode(**CODE), ol.Interleaver(432, "symbol", qam=4, codeword_length=216)
    bits = rng.integers(2, size=(count, 2, code.information_bits))
    sent = ol.modulate(
        ol.map_qam(mixer.interleave(code.encode(bits).reshape(count, -1)), 4).reshape(count, 27, 8), grid
    )
    np.testing.assert_allclose(ol.Link(FRAME, CODE).transmit(bits.reshape(count, -1)), sent, atol=1e-5)
    channels = [ETU.draw(rng, grid, frame) for frame in range(count)]
    received = ol.propagate(sent, channels, grid) + np.sqrt(noise) * gaussian(rng, *sent.shape)
    found = ol.Link(FRAME, receiver={"kind": "lmmse"}).receive(received, noise, channels)
    llrs = ol.demap_qam(found.estimates.reshape(count, -1), found.variances.reshape(count, -1), qam=4)
    fer = (code.decode(mixer.deinterleave(llrs).reshape(count, 2, -1)).bits != bits).any(axis=(1, 2)).mean()
    (record,) = quick_run(small_study(snr_db=5, code=CODE, stop=frames(count), receiver={"kind": "lmmse"}))
    assert abs(fer - record["fer"]) < SIGMAS * np.sqrt(2 * fer * (1 - fer) / count) < fer / 2


@pytest.mark.parametrize("code", [None, CODE])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3), (300,)])
def test_any_batch_and_kind_of_array_comes_back(code, batch):
    link = pickle.loads(pickle.dumps(ol.Link(FRAME, code)))
    bits = np.random.default_rng(0).integers(2, size=(*batch, 2 * link.information_bits)).astype(float)[..., ::2]
    bits.flags.writeable = False
    received = np.asfortranarray(ol.propagate(link.transmit(bits), PATHS, link.grid))
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda _: link.receive(received, noise_variance=1e-3, channel=PATHS), range(2)):
            np.testing.assert_array_equal(found.bits, bits)
            assert found.estimates.shape == (*batch, 27, 8) and np.shape(found.solved) == batch
            assert np.all(found.solved == bool(code))


@pytest.mark.parametrize("gain", [1, 1e-8])
def test_a_link_estimates_its_channel(gain):
    link = ol.Link(FRAME, CODE, {"kind": "soft-turbo", "csi": "estimated"}, spread=ol.Spread(2, 1))
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(4, link.information_bits))
    received = ol.propagate(link.transmit(bits), PATHS, link.grid) + 0.1 * gaussian(rng, 4, link.samples)
    np.testing.assert_array_equal(link.receive(gain * received, 0.01 * gain**2).bits, bits)
    with pytest.raises(ValueError, match="channel must be left out"):
        link.receive(received, 0.01, PATHS)


def test_a_link_combines_retransmissions():
    link = ol.Link(FRAME, transport={"rate": 0.8, "transmissions": 2}, receiver={"kind": "soft-turbo"})
    rng, found, solved = np.random.default_rng(0), None, []
    bits = rng.integers(2, size=(20, link.information_bits))
    for transmission in range(2):
        received = ol.propagate(link.transmit(bits, transmission), PATHS, link.grid) + 0.7 * gaussian(rng, 20, 256)
        solved.append(found := link.receive(received, 0.49, PATHS, previous=found))
    assert [each.solved.sum() for each in solved] == [0, 20] and (found.bits == bits).all()
    assert link.receive(received, 0.49, PATHS, previous=solved[0]).solved.all()
    with pytest.raises(ValueError, match="previous has used all 2"):
        link.receive(received, 0.49, PATHS, previous=found)


LINK = ol.Link(FRAME, CODE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LINK.transmit(np.zeros(215)), r"bits must have shape \(..., 216\)"),
        (lambda: LINK.transmit(np.full(216, 0.5)), "bits must be 0 or 1"),
        (lambda: LINK.transmit(np.full(216, 256)), "bits must be 0 or 1"),
        (lambda: LINK.transmit(np.full(216, np.nan)), "bits must be 0 or 1"),
        (lambda: LINK.receive(np.zeros(255), 1, PATHS), "received must have shape"),
        (lambda: LINK.receive(np.full(256, np.nan), 1, PATHS), "received must be finite"),
        (lambda: LINK.receive(np.zeros(256), -1, PATHS), "noise_variance"),
        (lambda: LINK.receive(np.zeros(256), 1), "channel is required"),
        (lambda: LINK.receive(np.zeros((3, 256)), 1, [PATHS] * 2), "channel must be one channel, or one for each"),
        (lambda: LINK.receive(np.zeros(256), 1, ol.Paths([1], [6], [0])), "delays must not exceed the guard"),
        (lambda: LINK.receive(np.zeros(256), 1, ol.Paths(np.ones((1, 2, 1)), [0], [0])), "channel must be for"),
        (lambda: ol.Link(FRAME, spread=ol.Spread(FRAME["delay_bins"], 0)), "spread.last_tap"),
        (lambda: ol.Link(FRAME, receiver={"kind": "turbo-rake"}), "receiver.kind"),
        (lambda: ol.map_qam([0, 1, 1], qam=4), "bits must have a multiple of 2"),
        (lambda: ol.demap_qam([1, 2], [1, 2, 3], qam=4), "variance must broadcast"),
        (lambda: ol.demap_qam([1], 1, qam=4, method="log"), "method"),
        (lambda: ol.propagate(np.ones(9), ol.Paths(np.ones((1, 1, 2)), [0], [0]), LINK.grid), "sent must have shape"),
        (lambda: ol.draw_frames(small_study(), 1000, snr_db=0), "frames must list"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class OwnOfdm(ol.Receiver):
    waveform: str = "ofdm"

    def receive(self, observation, decoder):
        decoder.decode(*observation.with_channel(observation.channel).lmmse())


def test_a_class_may_name_its_waveform_in_its_body():
    own, built_in = quick_run(small_study(snr_db=8, receiver=[OwnOfdm(), {"kind": "lmmse", "waveform": "ofdm"}]))
    assert own["bit_errors"] == built_in["bit_errors"] > 0
    assert OwnOfdm().waveform == "ofdm"


def test_the_tightest_doppler_limit_is_named_first():
    receivers = [{"kind": kind, "csi": "estimated"} for kind in ("rake", "ofdm")]
    with pytest.raises(ol.StudyError, match=r"'ofdm' resolve Dopplers up to 3.459 bins \(6486 Hz\)"):
        small_study(channel={"paths": [{"gain": 0.7, "doppler_bins": bins} for bins in (-5, 5)]}, receiver=receivers)
