"""A user's stages, against the dense channel matrix and closed forms."""

import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from otfs_link.report.method import method
from otfs_link.study.storage.curves import curves_of
from otfs_link.study.summary import summary
from tests.helpers import (
    SIGMAS,
    WAVEFORMS,
    agrees_with_rate,
    counts,
    dense_channel,
    frames,
    gaussian,
    quick_run,
    small_study,
)

CODE = {"length": 200, "rate": 0.5}
FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 4}


class Nothing(ol.Stage):
    end: str = "transmitter"  # as a field, it can be chosen and swept

    def apply(self, signal, grid, rng):
        return signal


class Noise(ol.Stage):
    end = "receiver"
    power: float = 0.1

    def apply(self, signal, grid, rng):
        return signal + math.sqrt(self.power) * gaussian(rng, *signal.shape)


class SentNoise(Noise):
    end = "transmitter"


class Gain(Nothing):
    gain: float = 1.0

    def apply(self, signal, grid, rng):
        signal *= self.gain  # in place, which must harm no other point
        return signal


BOTH_ENDS = [Nothing(), Nothing(end="receiver")]


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=str)
@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_a_stage_that_does_nothing_changes_no_count(waveform):
    receivers = [
        {"name": csi, "kind": "soft-turbo", "waveform": waveform, "csi": csi, "iterations": 3}
        for csi in ("perfect", "data-aided")
    ]
    study = small_study(
        snr_db=[5, 9],
        frame={"delay_bins": 96, "doppler_bins": 4, "guard": 8, "qam": 16},
        channel={
            "delays_ns": [0, 1000],
            "powers_db": [0, -3],
            "paths_per_tap": 1,
            "last_tap": 3,
            "max_doppler_bins": 0.4,
        },
        antennas={"transmit": 2, "receive": 2},
        transport={"rate": 0.6, "transmissions": 2},
        stop=frames(12),
        receiver=receivers,
    )
    plain = quick_run(study)
    assert any(record["bit_errors"] for record in plain)
    assert counts(quick_run(study.vary({"stages": BOTH_ENDS}))) == counts(plain)


@pytest.mark.parametrize("kind", ["rake", "turbo-rake", "ofdm", "single-tap", "lmmse", "mpa", "outage"])
def test_nor_with_any_receiver_or_importance_sampling(kind):
    study = small_study(
        snr_db=6, code=CODE, sampling={"method": "importance"}, stop=frames(20), receiver={"kind": kind}
    ).vary({"channel.paths_per_tap": 1, "channel.delays": "rounded"})
    with warnings.catch_warnings(action="ignore"):
        assert counts(quick_run(study.vary({"stages": BOTH_ENDS}))) == counts(quick_run(study))


class Moving(ol.ChannelModel):
    sampled: bool = False

    def draw(self, rng, grid, frame):
        if self.sampled:
            return ol.ImpulseResponse(
                gaussian(rng, 2, 1) * np.exp(0.01j * np.arange(400)), np.arange(2) / grid.sample_rate_hz
            )
        return ol.Paths(gaussian(rng, 3), rng.integers(6, size=3), rng.uniform(-1.5, 1.5, 3))


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "rcp-otfs", "rzp-otfs"])
@pytest.mark.parametrize("csi", ["perfect", "data-aided"])
@pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")
def test_every_sample_that_a_stage_sends_arrives_as_propagate_has_it(waveform, csi, sampled):
    """Prefixes and empty rows too, which a stage may fill."""
    seen = {"transmitter": [], "receiver": []}

    class Scramble(Nothing):
        def apply(self, signal, grid, rng):
            seen[self.end].append(gaussian(rng, *signal.shape) if self.end == "transmitter" else signal)
            return seen[self.end][-1]

    class Bounded(Moving):
        def spread(self, grid):
            return ol.Spread(5, 1.5)

    study = small_study(
        frame=FRAME | {"guard": 11}, channel=Bounded(sampled=sampled), stages=[Scramble(), Scramble(end="receiver")],
        receiver={"kind": "lmmse", "waveform": waveform, "csi": csi},
    )  # fmt: skip
    drawn = ol.draw_frames(study, range(3), snr_db=200)
    expected = ol.propagate(np.array(seen["transmitter"]), drawn.channels, study.frame.grid)
    np.testing.assert_allclose(seen["receiver"], expected, atol=2e-4)
    if not sampled:
        matrix = dense_channel(drawn.channels[0], study.frame.grid, expected.shape[1])
        np.testing.assert_allclose(seen["receiver"][0], matrix @ seen["transmitter"][0], atol=2e-4)


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm", "rzp-otfs"])
def test_the_noise_is_white_over_the_whole_signal(waveform):
    seen = []

    class Listen(Nothing):
        def apply(self, signal, grid, rng):
            seen.append(signal)
            return signal

    stages = [Gain(gain=0), Listen(end="receiver")]
    ol.draw_frames(small_study(stages=stages, receiver={"kind": "lmmse", "waveform": waveform}), range(2000), snr_db=10)
    covariance = np.cov(np.transpose(seen)) / 0.1
    assert np.abs(covariance - np.eye(len(covariance))).max() < (SIGMAS + 1) / math.sqrt(2000)


@pytest.mark.parametrize(
    "stages", [[Noise(power=0.2)], [SentNoise(power=0.2)], [SentNoise(), Noise()], [Noise(), Noise()]]
)
@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm"])
def test_added_noise_costs_what_theory_says(stages, waveform):
    """Uncoded QPSK on AWGN has the bit error rate Q(1 / sqrt(N0)), where the noise of each stage adds to N0."""
    receiver = {"kind": "lmmse", "waveform": waveform}
    study = small_study(snr_db=10, channel={"profile": "awgn"}, stages=stages, stop=frames(300), receiver=receiver)
    (record,) = quick_run(study)
    assert agrees_with_rate(record["bit_errors"], record["bits"], stats.norm.sf(1 / math.sqrt(0.1 + 0.2)))


def test_an_estimator_follows_any_gain_at_the_receiver():
    study = small_study(
        frame=FRAME | {"guard": 11}, code=CODE, stop=frames(60), receiver={"kind": "lmmse", "csi": "data-aided"}
    )
    with warnings.catch_warnings(action="ignore"):
        found = [quick_run(study.vary({"stages": Gain(end="receiver", gain=2.0**power)})) for power in (0, -40, 40)]
    assert len({tuple(record["bit_errors"] for record in results) for results in found}) == 1
    assert found[1][0]["nmse"] == pytest.approx(1)  # the estimate is of the channel with that gain


def test_its_draws_depend_on_the_seed_the_frame_and_the_transmission_alone():
    def draws(**changes):
        drawn = []

        class Draw(Noise):
            def apply(self, signal, grid, rng):
                drawn.append(rng.random())
                return 0 * signal

        keys = {
            "snr_db": 9,
            "transport": {"rate": 0.5, "transmissions": 2},
            "stop": frames(6),
            "receiver": {"kind": "ofdm"},
        }
        quick_run(small_study(**keys | changes | {"stages": [*changes.get("stages", ()), Draw()]}))
        return set(drawn)

    assert len(usual := draws()) == 12
    assert usual == draws(
        snr_db=[0, 20], receiver=[{"kind": "rake"}, {"kind": "lmmse"}], stages=[*BOTH_ENDS, SentNoise()]
    )
    assert usual > draws(stop=frames(3)) and not usual & draws(seed=2)


def test_it_is_swept_stored_and_sent_to_workers(tmp_path):
    study = small_study(stages=[Gain(gain=0.9), Noise()], sweep={"stages[1].power": [0.01, 0.5]}, stop=frames(40))
    results = quick_run(study, tmp_path, workers=2)
    assert counts(results) == counts(quick_run(study)) == counts(ol.Results.load(tmp_path))
    assert [record["stages[1].power"] for record in results] == [0.01] * 4 + [0.5] * 4
    assert all(quiet["bit_errors"] < loud["bit_errors"] for quiet, loud in zip(results[:4], results[4:], strict=True))
    assert (
        quick_run(study.vary({"sweep": {"stages[1].power": [0.5, 0.7]}}), tmp_path).records[:4] == results.records[4:]
    )
    for stages, key in ([Gain(), Noise()], r"stages\[0\].gain"), ([Gain(gain=0.9), SentNoise()], r"stages\[1\].class"):
        with pytest.raises(ol.StudyError, match=key):
            quick_run(study.vary({"stages": stages}), tmp_path)
    with pytest.raises(ol.StudyError, match="stages"):
        quick_run(study.vary({"sweep": None, "stages": None}), tmp_path)
    results.report(tmp_path / "report.html")
    assert "passed through Gain and Noise" in method([each.curve for each in curves_of(study)], "0")
    some = curves_of(study.vary({"sweep": {"stages": [[], [Gain()]]}}))
    assert "In some curves the time signal also passed through Gain," in method([each.curve for each in some], "0")
    assert ("stages", "Gain at the transmitter, Noise at the receiver") in summary(study, curves_of(study))


def test_whole_lists_of_stages_are_swept(tmp_path):
    study = small_study(snr_db=10, sweep={"stages": [[], [Noise()]]}, stop=frames(40), receiver={"kind": "rake"})
    without, noisy = results = quick_run(study, tmp_path)
    assert without["bit_errors"] == quick_run(study.vary({"sweep": None}))[0]["bit_errors"] < noisy["bit_errors"]
    assert quick_run(study, tmp_path).records == results.records


def test_a_link_has_the_same_stages_as_a_study():
    stages = [SentNoise(), Noise()]
    study = small_study(channel={"profile": "awgn"}, seed=7, stages=stages, receiver={"kind": "lmmse"})
    drawn = ol.draw_frames(study, range(4, 9), snr_db=200)
    link = pickle.loads(pickle.dumps(ol.Link(FRAME, receiver={"kind": "lmmse"}, stages=stages, seed=7)))
    found = link.receive(link.transmit(drawn.bits, first_frame=4), 0, drawn.channels, first_frame=4)
    np.testing.assert_allclose(found.estimates, ol.demodulate(drawn.received, link.grid)[:, :27], atol=1e-4)
    with pytest.warns(ol.StudyWarning, match="have passed the receiver's stages"):
        ol.Link(FRAME, receiver={"kind": "ofdm"}, stages=Noise).receive(np.ones(256), 0.1, drawn.channels[0])


@pytest.mark.parametrize(
    ("result", "message"),
    [(lambda s: None, "must hold numbers"), (lambda s: s[1:], r"shape \(256,\)"), (lambda s: s * np.nan, "be finite")],
)
def test_a_wrong_result_names_its_stage(result, message):
    class Broken(Noise):
        def apply(self, signal, grid, rng):
            return result(signal)

    with pytest.raises(ol.RunError, match=f"Broken.apply returns must.*{message.removeprefix('must ')}"):
        quick_run(small_study(stages=[Broken()], receiver={"kind": "rake"}))


class Endless(ol.Stage):
    def apply(self, signal, grid, rng):
        return signal


class Empty(ol.Stage):
    end = "receiver"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stages": [Noise(), Endless()]}, 'stages: stage 1, Endless, must set end = "transmitter" or "receiver"'),
        ({"stages": [Nothing(end="channel")]}, "not 'channel'"),
        ({"stages": [Empty()]}, "Empty, must define apply"),
        ({"stages": [{"kind": "noise"}]}, "stages: must list objects of your subclasses of ol.Stage, in Python"),
        ({"stages": [Noise()], "sweep": {"stages[0].powr": [1]}}, "did you mean 'power'"),
        ({"stages": [Noise()], "sweep": {"stages[1].power": [1]}}, r"name its items as \[0\] to \[0\]"),
        ({"sweep": {"stages[0].power": [1]}}, "stages: is an empty list"),
    ],
)
def test_a_wrong_stage_is_refused_at_the_start(changes, message):
    with pytest.raises(ol.StudyError, match=message):
        small_study(**changes)
