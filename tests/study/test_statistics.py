import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import otfs_link as ol
from otfs_link.link.counting import RECORD
from otfs_link.phy.channel.models.tilt import Tilt, tilted
from otfs_link.report.results import Results
from otfs_link.report.stored import StoredStudy
from otfs_link.study.running.tilt import tune_tilt
from otfs_link.study.statistics.intervals import binomial_interval, weighted_interval
from otfs_link.study.statistics.tally import Tally
from otfs_link.study.storage.curves import curves_of
from otfs_link.study.storage.formats import FORMAT, Chunk
from otfs_link.study.storage.store import Notes, Store
from tests.helpers import SIGMAS, agrees_with_rate, counts, frames, quick_run, scenario_of, small_study

IMPORTANCE = {"method": "importance"}
ONE_PATH = {"delays_ns": [0], "powers_db": [0], "paths_per_tap": 1}


@given(st.integers(1, 10_000), st.floats(0, 1))
def test_the_interval_is_clopper_and_pearsons(trials, share):
    errors = round(share * trials)
    expected = stats.binomtest(errors, trials).proportion_ci()
    assert binomial_interval(errors, trials) == pytest.approx(expected, abs=1e-9)
    if errors:
        assert weighted_interval(float(errors), float(errors), trials) == pytest.approx(expected, abs=1e-9)


def records_of(failed, weights=1.0):
    records = np.zeros(len(failed), RECORD)
    records["frame_error"], records["bit_errors"], records["weight"] = failed, 5 * failed, weights
    records["transmissions"], records["first_error"] = 1, failed
    return records


@given(
    st.lists(st.integers(1, 999), max_size=8, unique=True),
    st.sampled_from([{"frame_errors": 37}, {"relative_width": 0.5}, {"frame_errors": 5, "min_frames": 77}]),
)
def test_a_point_stops_at_the_same_frame_however_it_is_batched(cuts, stop):
    rng = np.random.default_rng(0)
    records = records_of(rng.random(1000) < 0.2, rng.random(1000))
    curve = curves_of(small_study(stop=stop, sampling=IMPORTANCE))[0].curve
    whole, pieces = Tally(curve, 0), Tally(curve, 0)
    whole.add(Chunk.of(0, 0, records))
    for piece in np.split(records, sorted(cuts)):
        if not pieces.finished:
            pieces.add(Chunk.of(pieces.frames, 0, piece))
    assert whole.finished and (record := whole.record()) == pieces.record()
    assert (
        record["frames"] == 77
        or record["frame_errors"] == 37
        or 0.49 < (record["fer_high"] - record["fer_low"]) / record["fer"] <= 0.5
    )


def faded_shares(rng, shape, snr_db, branches, bits):
    """The wrong bits of 4-QAM frames in flat fading, and the exact BER."""
    snr = 10 ** (snr_db / 10) / branches / 2
    mu, k = np.sqrt(snr / (1 + snr)), np.arange(branches)
    exact = ((1 - mu) / 2) ** branches * np.sum(special.comb(branches - 1 + k, k) * ((1 + mu) / 2) ** k)
    return rng.binomial(bits, special.erfc(np.sqrt(snr * rng.gamma(branches, size=shape))) / 2), exact


@pytest.mark.parametrize(
    ("snr_db", "branches", "count"), [(10, 1, 30), (20, 1, 30), (20, 1, 100), (30, 1, 1000), (10, 3, 300)]
)
def test_the_bers_interval_covers_about_95_times_in_100(snr_db, branches, count):
    curve, runs = dataclasses.replace(curves_of(small_study(stop=frames(count)))[0].curve, bits=1920), 600
    wrong, exact = faded_shares(np.random.default_rng(0), (runs, count), snr_db, branches, curve.bits)
    covered = 0
    for own in wrong:
        records, tally = records_of(own > 0), Tally(curve, 0)
        records["bit_errors"] = own
        tally.add(Chunk.of(0, 0, records))
        covered += (record := tally.record())["ber_low"] <= exact <= record["ber_high"]
    assert agrees_with_rate(covered, runs, 0.95)


def flat_outage(**changes):
    """One Rayleigh path and one bit a symbol: the outage is 1 - exp(-1 / SNR)."""
    frame = {"delay_bins": 2, "doppler_bins": 1, "guard": 0, "qam": 2}
    return small_study(frame=frame, channel=ONE_PATH, receiver={"kind": "outage"}, **changes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*weights dominate")
def test_importance_intervals_cover_an_exact_outage_about_95_times_in_100():
    runs, exact = 200, -np.expm1(-1e-5)
    results = quick_run(
        flat_outage(snr_db=50, sampling=IMPORTANCE, stop={"relative_width": 0.4}, sweep={"seed": range(runs)})
    )
    assert agrees_with_rate(sum(r["fer_low"] < exact < r["fer_high"] for r in results), runs, 0.95)
    assert abs(np.mean([r["fer"] for r in results]) - exact) < SIGMAS * stats.sem([r["fer"] for r in results])
    assert np.std([r["fer"] for r in results]) / exact == pytest.approx(0.4 / 4, rel=0.3)


def test_importance_sampling_agrees_with_plain_and_reaches_one_in_100_000():
    study = small_study(
        frame={"delay_bins": 512, "doppler_bins": 16, "guard": 31, "qam": 4}, code={"length": 3840, "rate": 0.5},
        channel={"profile": "eva-9tap", "max_doppler_bins": 2, "doppler_spectrum": "uniform-positive"},
        receiver={"kind": "ofdm"},
    )  # fmt: skip
    (plain,) = quick_run(study.vary({"snr_db": 8, "stop": frames(8000)}))
    tilted, rare = quick_run(study.vary({"snr_db": [8, 13], "stop": frames(3000), "sampling": IMPORTANCE}))
    assert 5e-3 < tilted["fer"] < 2e-2 and agrees_with_rate(plain["frame_errors"], 8000, tilted["fer"])
    assert plain["ber_low"] < tilted["ber_high"] and tilted["ber_low"] < plain["ber_high"]
    assert 3e-6 < rare["fer"] < 3e-5 and rare["fer_low"] / rare["fer"] > 0.7 and rare["fer_high"] / rare["fer"] < 1.3
    assert rare["effective_errors"] > 100


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*weights dominate", "ignore:.*round_trip_ms has no effect")
@pytest.mark.parametrize(("receive", "transmissions", "snr_db"), [(1, 1, 48), (2, 1, 22), (1, 2, 20)])
def test_intervals_cover_the_outage_of_many_paths_with_antennas_and_harq(monkeypatch, receive, transmissions, snr_db):
    """Paths of one tap without Doppler add up to one Rayleigh gain for each antenna and transmission."""
    runs = 60
    study = small_study(
        frame={"delay_bins": 16, "doppler_bins": 4, "guard": 0, "qam": 4},
        channel={"delays_ns": [0], "powers_db": [0], "paths_per_tap": 16},
        transport={"rate": 0.5, "transmissions": transmissions, "round_trip_ms": np.inf}, antennas={"receive": receive},
        receiver={"kind": "outage"}, snr_db=snr_db, sampling=IMPORTANCE, stop=frames(800), sweep={"seed": range(runs)},
    )  # fmt: skip
    tilt = tune_tilt(scenario_of(study), study.receiver[0], snr_db)  # once: it takes longer than a run
    monkeypatch.setattr("otfs_link.study.running.tasks.tune_tilt", lambda *_: tilt)
    results, snr = quick_run(study), 10 ** (snr_db / 10)
    needed = 2 ** results[0]["bits_per_sample"]  # the product of 1 + SNR over the transmissions
    exact = stats.gamma(receive).cdf((needed - 1) / snr)
    if transmissions == 2:
        second_fails = lambda first: -np.expm1(-(needed / (1 + snr * first) - 1) / snr)  # noqa: E731
        exact = integrate.quad(lambda first: np.exp(-first) * second_fails(first), 0, (needed - 1) / snr)[0]
    assert exact < 1e-4
    assert agrees_with_rate(sum(r["fer_low"] < exact < r["fer_high"] for r in results), runs, 0.95)
    assert np.mean([r["fer_high"] - r["fer_low"] for r in results]) < 0.4 * exact


def uncoded_ofdm(**changes):
    """It fails by one weak subcarrier, whatever energy the frame has."""
    channel = {"profile": "etu", "paths_per_tap": 1, "delays": "rounded"}
    keys = {"snr_db": 42, "receiver": {"kind": "ofdm"}, "channel": channel, "stop": frames(3000)}
    return small_study(frame={"delay_bins": 128, "doppler_bins": 2, "guard": 10, "qam": 4}, **keys | changes)


def test_failures_that_are_not_deep_fades_are_sampled_plainly():
    (tilted,), (plain,) = quick_run(uncoded_ofdm(sampling=IMPORTANCE)), quick_run(uncoded_ofdm())
    assert tilted["effective_errors"] == tilted["frame_errors"] == plain["frame_errors"] > 10


def test_weights_that_degenerate_give_no_rate_in_an_earlier_format(tmp_path, monkeypatch):
    monkeypatch.setattr("otfs_link.study.storage.formats.FORMAT", 5)
    monkeypatch.setattr("otfs_link.study.running.tasks.tune_tilt", lambda *_: Tilt(1e5))
    with pytest.warns(ol.StudyWarning, match="no rate is shown"):
        results = quick_run(uncoded_ofdm(snr_db=70, sampling=IMPORTANCE, stop=frames(1000)), tmp_path)
    (record,) = results
    assert record["frame_errors"] > 100 and np.isnan([record[key] for key in ("fer", "fer_high", "ber")]).all()
    assert "no rate to be trusted" in str(results.compare(fer=1e-3)) and "nan" not in str(results)
    results.report(tmp_path / "report.html")


DEEP = 1e-5


def faded_point(seed, chance, stop, store_format=FORMAT, receiver="rake"):
    """The row of a point whose frames meet one Rayleigh gain, and fail with a `chance` that depends on its energy."""
    curve = curves_of(small_study(stop=stop, sampling=IMPORTANCE, receiver={"kind": receiver}))[0].curve
    tally, rng, count = Tally(curve, 0), np.random.default_rng(seed), min(curve.stop["max_frames"], 10_000)
    while not tally.finished:
        tilt = Tilt(1 / DEEP).for_frames(tally.frames + np.arange(count))
        plain = np.sqrt(rng.exponential(size=(count, 1, 1)))
        gains, weights, _ = tilted(plain, np.ones(plain.shape), np.zeros(1), tilt, rng.random(count))
        failed = rng.random(count) < chance(gains.ravel() ** 2)
        tally.add(Chunk.of(tally.frames, 0, records_of(failed, weights))._replace(format=store_format))
    return tally.record()


def test_the_default_stop_goes_on_until_it_meets_a_floor():
    """Deep fades alone give 1e-5, and within 2000 frames they would give it precisely."""
    floor, runs = 3e-4, 5
    rows = [faded_point(seed, lambda energy: (energy < DEEP) + floor, {}) for seed in range(runs)]
    assert all(row["frames"] == 100_000 and row["fer_low"] > 2 * DEEP for row in rows)
    rates = [row["fer"] for row in rows]
    # The frames are mostly plain, so the variance is under three times that of plain ones.
    assert np.mean(rates) == pytest.approx(floor + DEEP, abs=SIGMAS * np.sqrt(3 * floor / (runs * 100_000)))


@pytest.mark.parametrize(
    ("store_format", "receiver", "least", "most"),
    [(FORMAT, "rake", 30_000, 30_200), (FORMAT, "outage", 30, 5000), (5, "rake", 30, 5000)],
)
def test_a_limit_and_an_earlier_format_look_for_no_floor(store_format, receiver, least, most):
    assert least <= faded_point(0, lambda energy: energy < DEEP, {}, store_format, receiver)["frames"] <= most


@pytest.mark.parametrize(
    ("heaviest", "max_frames", "unseen"),
    [(0.005, 10_000, 0.005), (0.005, 20_000, 0.015), (0.1, 10_000, 2.5), (1, 10_000, 10)],
)
def test_the_upper_end_allows_for_a_heavy_failure_that_was_not_drawn(heaviest, max_frames, unseen):
    """It is Fay and Feuer's gamma interval. The unseen failure is heavier before the last frame, and where one
    frame carries much of the rate."""
    count, weights = 10_000, np.append(heaviest, np.full(100, 0.001))
    records = records_of(np.arange(count) < weights.size, np.resize(weights, count))
    tally = Tally(curves_of(small_study(stop=frames(max_frames), sampling=IMPORTANCE))[0].curve, 0)
    tally.add(Chunk.of(0, 0, records))
    mean, variance = weights.sum() + unseen, weights @ weights + unseen**2
    expected = stats.gamma(mean**2 / variance, scale=variance / mean).ppf(0.975) / count
    assert tally.record()["fer_high"] == pytest.approx(expected, rel=0.005)


def test_the_tilt_fades_every_transmission_of_a_channel_that_runs_on():
    """After the round trip of 8 ms, the paths add up to nearly another gain."""
    study = small_study(
        frame={"delay_bins": 16, "doppler_bins": 4, "guard": 0, "qam": 4}, receiver={"kind": "outage"},
        channel=ONE_PATH | {"paths_per_tap": 16, "max_doppler_hz": 100}, transport={"rate": 0.5, "transmissions": 2},
    )  # fmt: skip
    (plain,) = quick_run(study.vary({"snr_db": 8, "stop": frames(10_000)}))
    common, rare = quick_run(study.vary({"snr_db": [8, 25], "stop": frames(2000), "sampling": IMPORTANCE}))
    tolerance = SIGMAS * np.hypot(*(row["fer"] / np.sqrt(row["effective_errors"]) for row in (plain, common)))
    assert abs(common["fer"] - plain["fer"]) < tolerance < 0.7 * plain["fer"]
    assert 0 < rare["fer"] < 1e-5 and rare["fer_high"] < 1.5 * rare["fer"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*weights dominate")
def test_the_uncoded_rakes_failures_outside_deep_fades_are_counted():
    study = small_study(
        snr_db=25, frame={"delay_bins": 32, "doppler_bins": 16, "guard": 4, "qam": 4}, receiver={"kind": "rake"},
        channel={"profile": "etu", "max_doppler_hz": 300, "paths_per_tap": 1, "delays": "rounded"},
    )  # fmt: skip
    (plain,) = quick_run(study.vary({"seed": 1001, "stop": frames(400_000)}))
    rows = quick_run(study.vary({"sampling": IMPORTANCE, "stop": {}, "sweep": {"seed": range(1, 9)}}))
    assert sum(row["fer_high"] < plain["fer"] for row in rows) <= 1
    assert agrees_with_rate(plain["frame_errors"], plain["frames"], np.mean([row["fer"] for row in rows]))


def test_a_rate_below_what_the_crc_lets_through_is_not_shown():
    study = small_study(
        channel=ONE_PATH, transport={"rate": 0.5, "transmissions": 4, "round_trip_ms": np.inf}, snr_db=22,
        receiver=[{"kind": "lmmse"}, {"kind": "outage"}], sampling=IMPORTANCE, stop=frames(1500),
    )  # fmt: skip
    with pytest.warns(ol.StudyWarning, match="lmmse at 22 dB: .*wrong blocks that pass the CRC"):
        coded, limit = quick_run(study)
    assert np.isnan(coded["fer"]) and 0 < limit["fer"] < limit["first_fer"] / 2**16


class Floor(ol.Receiver):
    """Fails a share of the frames, however strong the channel."""

    share: float

    def receive(self, observation, decoder):
        gain = observation.channel.gains[0]
        sign = -1 if abs(np.angle(gain)) < self.share * np.pi else 1
        decoder.decode(sign * observation.received.reshape(2, 1) / gain, 1.0)


def at_a_floor(share):
    return flat_outage(snr_db=50, sampling=IMPORTANCE, stop=frames(3000)).vary({"receiver": Floor(share=share)})


def test_dominant_weights_at_a_floor_that_the_tuner_missed_are_warned_of(monkeypatch):
    monkeypatch.setattr("otfs_link.study.running.tasks.tune_tilt", lambda *_: Tilt(1e5))
    with pytest.warns(ol.StudyWarning, match="a few weights dominate"):
        quick_run(at_a_floor(0.02))


@pytest.mark.parametrize("share", [0.02, 0.25])
def test_a_floor_that_the_tuner_sees_is_sampled_plainly(share):
    (record,) = quick_run(at_a_floor(share))
    assert record["effective_errors"] == record["frame_errors"]
    assert agrees_with_rate(record["frame_errors"], 3000, share)


def test_higher_snrs_are_skipped_once_the_rate_is_low(tmp_path):
    study = flat_outage(snr_db="0:10:50", stop={"max_frames": 400, "skip_below_fer": 0.04})
    assert [record["snr_db"] for record in quick_run(study)] == [0, 10, 20]
    assert len(quick_run(study.vary({"stop.skip_below_fer": None}), tmp_path)) == 6
    assert counts(quick_run(study, tmp_path, workers=2)) == counts(quick_run(study))


def synthetic_results(seed, gain_db, frame_count=4000, floor_frames=0):
    """Each frame has an SNR that it needs, with FER 10^(-SNR / 5). The second receiver needs `gain_db` more."""
    rng = np.random.default_rng(seed)
    needs = -5 * np.log10(rng.random(frame_count))
    needs[:floor_frames] = np.inf
    curves = [each.curve for each in curves_of(small_study(snr_db=[7, 9, 11, 13], stop=frames(frame_count)))]
    with Store(None, writing=True) as store:
        store.begin(curves, Notes())
        for curve, extra in zip(curves, (0, gain_db), strict=True):
            for snr_db in curve.snrs_db:
                store.add_chunk(curve, snr_db, Chunk.of(0, 0, records_of(needs + extra > snr_db)))
        store.commit()
        return Results(StoredStudy(store))


def test_compare_covers_the_truth_and_pairing_narrows_the_gain():
    runs = [synthetic_results(seed, 0.3).compare(fer=1e-2) for seed in range(150)]
    needs, gains = [run.required[0] for run in runs], [run.gains[0] for run in runs]
    assert agrees_with_rate(sum(r["snr_low_db"] < 10 < r["snr_high_db"] for r in needs), 150, 0.95)
    assert agrees_with_rate(sum(g["gain_low_db"] < 0.3 < g["gain_high_db"] for g in gains), 150, 0.95)
    unpaired = np.sqrt(2) * np.mean([r["snr_high_db"] - r["snr_low_db"] for r in needs])
    assert np.mean([g["gain_high_db"] - g["gain_low_db"] for g in gains]) < unpaired / 2


def test_compare_leaves_the_interval_open_at_a_floor():
    results = synthetic_results(0, 0, floor_frames=400)
    comparison = results.compare(fer=results[-1]["fer"] + 1e-4)
    assert 11 < comparison.required[0]["snr_db"] < 13
    assert comparison.required[0]["snr_high_db"] == comparison.gains[0]["gain_high_db"] == np.inf


def test_compare_takes_a_ber_and_eb_n0():
    results = synthetic_results(0, 1)
    by_fer, per_frame = (results.compare(fer=1e-2).required[0]["snr_db"], results[0]["bits"] / results[0]["frames"])
    assert results.compare(ber=5e-2 / per_frame).required[0]["snr_db"] == pytest.approx(by_fer)
    assert results.compare(fer=1e-2, axis="ebn0").required[0]["snr_db"] == pytest.approx(by_fer - 10 * np.log10(2))


@pytest.mark.parametrize(("target", "note"), [(1e-4, "does not reach the target"), (0.5, "add lower SNRs")])
def test_compare_says_when_a_curve_misses_the_target(target, note):
    comparison = synthetic_results(0, 1).compare(fer=target)
    assert note in str(comparison) and np.isnan(comparison.required[0]["snr_db"]) and not comparison.gains


@pytest.mark.parametrize(("store_format", "most_weight"), [(4, 10), (5, 1)])
def test_a_point_that_importance_sampling_leaves_plain_has_the_plain_interval(store_format, most_weight):
    tally = Tally(curves_of(small_study(stop=frames(2000), sampling=IMPORTANCE))[0].curve, 0)
    tally.add(Chunk.of(0, 0, records_of(np.zeros(2000, bool)))._replace(format=store_format))
    high = most_weight * stats.binomtest(0, 2000).proportion_ci().high
    assert [tally.record()[name] for name in ("fer_high", "ber_high")] == pytest.approx([high, high])
