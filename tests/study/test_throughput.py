"""Throughput with HARQ: on synthetic records whose truth is known, and from end to end."""

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.link.counting import RECORD
from otfs_link.report.results import Results
from otfs_link.report.stored import StoredStudy
from otfs_link.study.statistics.tally import Tally
from otfs_link.study.storage.curves import curves_of
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.store import Notes, Store
from tests.helpers import SIGMAS, agrees_with_rate, counts, frames, quick_run, small_study

FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 5}


def harq_study(**changes):
    keys = {"frame": FRAME, "transport": {"mcs": 9, "transmissions": 4}, "receiver": {"kind": "lmmse"}}
    return small_study(**keys | changes)


def blocks(needed, weights=1.0):
    """Blocks that need so many transmissions, of which they get four."""
    records = np.zeros(len(needed), RECORD)
    records["transmissions"], records["frame_error"] = np.minimum(needed, 4), needed > 4
    records["first_error"], records["weight"] = needed > 1, weights
    return Chunk.of(0, 0, records)


def exact_throughput(chances):
    return (1 - chances[4]) / (chances @ [1, 2, 3, 4, 4])


def coverage(chances, count, drawn_with=None, runs=500):
    sampling = {"method": "plain" if drawn_with is None else "importance"}
    curve = curves_of(harq_study(stop=frames(count), sampling=sampling))[0].curve
    chances, drawn_with = np.array(chances), np.array(drawn_with or chances)
    exact, covered = exact_throughput(chances), 0
    for drawn in np.random.default_rng(0).choice(5, (runs, count), p=drawn_with):
        (tally := Tally(curve, 0)).add(blocks(drawn + 1, chances[drawn] / drawn_with[drawn]))
        covered += (record := tally.record())["throughput_low"] <= exact <= record["throughput_high"]
    return covered, runs


@pytest.mark.parametrize(
    ("chances", "count", "drawn_with"),
    [
        ([0.6, 0.3, 0.05, 0.03, 0.02], 200, None),
        ([0.02, 0.08, 0.2, 0.3, 0.4], 200, None),
        ([0.99, 0.009, 0.0009, 0.00009, 0.00001], 400, [0.5, 0.3, 0.1, 0.05, 0.05]),
    ],
)
def test_the_interval_covers_about_95_times_in_100(chances, count, drawn_with):
    assert agrees_with_rate(*coverage(chances, count, drawn_with), 0.95)


@pytest.mark.parametrize(
    "chances", [[0, 0.98, 0.02, 0, 0], [0, 0, 0.02, 0.98, 0], [0.98, 0.02, 0, 0, 0], [0, 0, 0, 0.02, 0.98]]
)
def test_the_interval_holds_where_nearly_all_blocks_are_alike(chances):
    covered, runs = coverage(chances, 50)
    assert covered / runs > 0.95 - SIGMAS * np.sqrt(0.95 * 0.05 / runs)


def test_compare_covers_the_snr_for_a_throughput():
    """Each transmission fails with probability 10^(-SNR / 10), and the throughput is 1 minus that."""
    receivers = [{"kind": "lmmse"}, {"kind": "ofdm"}]
    curves = [each.curve for each in curves_of(harq_study(snr_db=[2, 4, 6, 8], stop=frames(300), receiver=receivers))]
    runs, needs, gains = 100, 0, 0
    for seed in range(runs):
        luck = np.random.default_rng(seed).random((300, 4))
        with Store(None, writing=True) as store:
            store.begin(curves, Notes())
            for curve, extra in zip(curves, (0, 1), strict=True):
                for snr_db in curve.snrs_db:
                    fails = luck < 10 ** ((extra - snr_db) / 10)
                    store.add_chunk(curve, snr_db, blocks(1 + np.cumprod(fails, axis=1).sum(axis=1)))
            store.commit()
            found = Results(StoredStudy(store)).compare(throughput=0.7)
        needs += found.required[0]["snr_low_db"] < -10 * np.log10(0.3) < found.required[0]["snr_high_db"]
        gains += found.gains[0]["gain_low_db"] < 1 < found.gains[0]["gain_high_db"]
    assert agrees_with_rate(needs, runs, 0.95) and agrees_with_rate(gains, runs, 0.95)


def test_without_transport_blocks_throughput_is_in_bits():
    results = quick_run(small_study(snr_db=[5, 25], receiver={"kind": "lmmse"}))
    most = 2 * 27 / 32
    for record in results:
        assert record["throughput"] == record["throughput_bps_hz"] == pytest.approx(most * (1 - record["fer"]))
        assert record["throughput_low"] == pytest.approx(most * (1 - record["fer_high"])) and "block_bits" not in record
    (by_bits,), (by_fer,) = results.compare(throughput=0.7 * most).required, results.compare(fer=0.3).required
    assert by_bits["snr_db"] == pytest.approx(by_fer["snr_db"])
    assert "at most 1.69 bit/s/Hz" in results.compare(throughput=2).required[0]["note"]


def test_a_sweep_of_the_mcs_from_end_to_end(tmp_path):
    study = harq_study(
        snr_db="-6:6:24", transport={"transmissions": 4}, sweep={"transport.mcs": [4, 16]}, stop=frames(40)
    )
    quick_run(study.vary({"stop": frames(15), "sweep": {"transport.mcs": [16]}}), tmp_path)
    results = quick_run(study, tmp_path)
    assert counts(results) == counts(quick_run(study))
    for record in results:
        delivered = record["frames"] - record["frame_errors"]
        assert record["throughput"] == pytest.approx(delivered / record["transmissions"])
        assert record["throughput_bps_hz"] == pytest.approx(record["throughput"] * record["block_bits"] / 256)
        assert record["frames"] * (1 + record["first_fer"]) <= record["transmissions"] + 1e-9
    once = quick_run(study.vary({"transport.transmissions": 1}))
    assert [record["first_fer"] for record in results] == [record["fer"] for record in once]
    rates = np.reshape([record["throughput_bps_hz"] for record in results], (2, -1))
    assert set(rates.argmax(axis=0)) == {0, 1}
    assert results.plot().axes[0].lines[-1].get_ydata().tolist() == rates.max(axis=0).tolist()
    low, high = results.compare(throughput=0.7).required
    assert -6 < low["snr_db"] < high["snr_db"] < 24
    with pytest.raises(ol.StudyError, match="between 0 and 1"):
        results.compare(throughput=70)


def test_where_harq_loses_no_block_the_throughput_is_shown():
    study = harq_study(snr_db=[20, 30], transport={"mcs": 4, "transmissions": 4}, stop=frames(20))
    results = quick_run(study)
    (axes,) = results.plot().axes
    assert axes.lines[0].get_ydata().tolist() == [record["throughput_bps_hz"] for record in results]
    assert "or compare throughputs" in results.compare(fer=0.1).required[0]["note"]
    assert quick_run(study.vary({"snr_db": [-15, 30]})).plot().axes[0].get_ylabel() == "Frame error rate"


def test_waveforms_and_antennas_are_swept_and_one_antenna_is_none(tmp_path):
    study = small_study(snr_db=8, receiver={"kind": "lmmse"}, stop=frames(20))
    (plain,) = quick_run(study, tmp_path)
    sweep = {"antennas.receive": [1, 2], "receiver.waveform": ["otfs", "OTSM"]}
    swept = quick_run(study.vary({"sweep": sweep}), tmp_path)
    assert [record["waveform"] for record in swept] == [record["receiver.waveform"] for record in swept]
    assert swept[0] == plain | {"antennas.receive": 1, "receiver.waveform": "otfs"}  # its time too: it was stored
    assert swept[2]["bit_errors"] < swept[0]["bit_errors"] / 2
    assert quick_run(study.vary({"antennas": {"transmit": 1, "receive": 1}}), tmp_path).records == [plain]
