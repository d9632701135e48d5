"""Plots and gains of a sweep, on invented frames whose error rates are known."""

import base64
import re

import numpy as np
import pytest
from typer.testing import CliRunner

import otfs_link as ol
from otfs_link.cli import app
from otfs_link.link.counting import RECORD
from otfs_link.report.method import method
from otfs_link.report.stored import StoredStudy
from otfs_link.study.keys.spelling import given_keys
from otfs_link.study.storage.curves import curves_of
from otfs_link.study.storage.formats import Chunk
from otfs_link.study.storage.store import Notes, Store
from otfs_link.study.summary import summary
from tests.helpers import frames, small_study

FRAMES = 2000
DOPPLER = "channel.max_doppler_bins"
CODE = {"rate": 0.5}


def invented(study, fer, folder=None, bit_errors=1):
    """Each point loses the share `fer(curve, snr_db)` of its frames, rounded to whole ones."""
    curves = [runnable.curve for runnable in curves_of(study)]
    with Store(folder, writing=True) as store:
        store.begin(curves, Notes({"otfs-link": ol.__version__}, given_keys(study)))
        for curve in curves:
            for snr_db in curve.snrs_db:
                records = np.zeros(FRAMES, RECORD)
                records["weight"] = records["transmissions"] = 1
                records["frame_error"][: round(FRAMES * fer(curve, snr_db))] = 1
                records["bit_errors"] = bit_errors * records["frame_error"]
                store.add_chunk(curve, snr_db, Chunk.of(0, 1.0, records))
        store.commit()
        return ol.Results(StoredStudy(store))


def falling(curve, snr_db):
    """A decade for 10 dB. OFDM loses 2 dB for each bin of Doppler, and the Rake 1 dB for each iteration short of 3."""
    loss_db = (
        2 * curve.swept.get(DOPPLER, 0) if curve.name == "ofdm" else 3 - curve.swept.get("receiver[0].iterations", 3)
    )
    return 10 ** ((loss_db - snr_db) / 10)


def swept(sweep, **changes):
    return small_study(**{"snr_db": [6, 10, 20], "stop": frames(FRAMES), "code": CODE, "sweep": sweep} | changes)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    invented(swept({DOPPLER: [2, 0, 1]}), falling, folder := tmp_path_factory.mktemp("sweep"))
    return folder


def drawn(figure):
    return np.array([line.get_xydata().T for line in figure.axes[0].lines])


def test_a_rate_and_the_snr_needed_are_drawn_against_a_swept_key(folder):
    results = ol.Results.load(folder)
    rake, ofdm = drawn(results.plot(against=DOPPLER, snr_db=10))
    np.testing.assert_allclose([rake, ofdm], [[[0, 1, 2], [0.1] * 3], [[0, 1, 2], [0.1, 0.1585, 0.251]]])
    # Rounding the 20 errors at 20 dB to whole ones moves a crossing by up to 0.1 dB.
    needed = drawn(results.plot(against=DOPPLER, fer=0.05))[:, 1]
    np.testing.assert_allclose(needed, 13.01 + np.array([[0, 0, 0], [0, 2, 4]]), atol=0.1)
    offsets = [[record["ebn0_db"] - record["snr_db"]] for record in (results[0], results[3])]
    np.testing.assert_allclose(drawn(results.plot(against=DOPPLER, fer=0.05, axis="ebn0"))[:, 1], needed + offsets)


def test_a_receiver_without_the_key_is_a_level_line():
    results = invented(swept({"receiver[0].iterations": [1, 3]}, snr_db=None, ebn0_db=[10]), falling)
    figure = results.plot(against="receiver[0].iterations")
    first, ofdm, second = (record["fer"] for record in results)
    assert drawn(figure).tolist() == [[[1, 3], [first, second]], [[1, 3], [ofdm, ofdm]]]
    assert figure.axes[0].get_title() == "$E_b/N_0$ = 10 dB"


def test_swept_texts_stay_text_on_the_axis():
    class Named(ol.Channel):
        site: str = ""

    names = [r"$\frac$", "_b"]
    results = invented(swept({"channel.site": names}, channel=Named(profile="etu")), falling)
    figure = results.plot(against="channel.site")
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "max_doppler_bins"}, f"did you mean '{DOPPLER}'"),
        ({"against": DOPPLER, "snr_db": 11}, "choose from 6, 10, 20"),
        ({"against": DOPPLER, "snr_db": 10, "fer": 0.1}, "not both"),
        ({"against": DOPPLER, "snr_db": 10, "axis": "ebn0"}, "axis: must be one of esn0"),
        ({"against": DOPPLER, "fer": 1e-6}, "add higher SNRs"),
        ({"fer": 0.1}, "applies only to a plot against a swept key"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(folder, options, message):
    with pytest.raises(ol.StudyError, match=re.escape(message)):
        ol.Results.load(folder).plot(**options)


@pytest.mark.parametrize(
    ("target", "message"),
    [({}, "give one target"), ({"fer": 0.1, "ber": 0.1}, "not both"), ({"fer": 1}, "fer: must lie between 0 and 1")],
)
def test_a_comparison_needs_one_target_that_is_possible(folder, target, message):
    with pytest.raises(ol.StudyError, match=message):
        ol.Results.load(folder).compare(**target)


def test_gains_are_at_equal_swept_values_and_carry_them(folder):
    results = ol.Results.load(folder)
    gains = results.compare(fer=0.05).gains
    assert [gain[DOPPLER] for gain in gains] == [2, 0, 1]
    assert [gain["gain_db"] for gain in gains] == pytest.approx([4, 0, 2], abs=0.2)
    every = results.compare(fer=0.05, all_pairs=True).gains
    assert len(every) == 15 and [gain["gain_db"] for gain in every if gain[DOPPLER] == gain[f"over.{DOPPLER}"]] == [
        gain["gain_db"] for gain in gains
    ]


@pytest.mark.parametrize(
    ("kinds", "sweep", "pairs"),
    [
        (["rake"], {"seed": [1, 2], DOPPLER: [0, 1]}, ["01", "02", "13", "23"]),
        (["rake", "lmmse"], {"receiver.waveform": ["otfs", "otsm"]}, ["01", "02", "13", "23"]),
        (["lmmse", "ofdm"], {"receiver.waveform": ["ofdm", "otfs"]}, ["01", "02", "12"]),
        (["rake"], {"seed": [1, 2], "receiver.kind": ["rake", "lmmse"]}, ["01", "23"]),
    ],
)
def test_like_is_compared_with_like(kinds, sweep, pairs):
    study = swept(sweep, receiver=[{"kind": kind} for kind in kinds])
    places = {runnable.curve.label: place for place, runnable in enumerate(curves_of(study))}
    gains = invented(study, falling).compare(fer=0.05).gains
    assert [f"{places[gain['receiver']]}{places[gain['over']]}" for gain in gains] == pairs


def test_the_command_line_and_the_report_show_the_sweep(folder):
    def program(*arguments):
        done = CliRunner().invoke(app, [arguments[0], str(folder), *arguments[1:]], catch_exceptions=False)
        assert done.exit_code == 0
        return done.stdout

    program("plot", "--against", DOPPLER, "--snr-db", "10")
    assert [file.name for file in folder.glob("*.png")] == ["sweep.png"]
    like, every = (program("compare", "--fer", "0.05", *more).count("\n") for more in ([], ["--all-pairs"]))
    assert every - like == 15 - 3
    program("report", "--fer", "0.05")
    pictures = re.findall(r"base64,([^\"]*)", (folder / "report.html").read_text())
    assert [DOPPLER.encode() in base64.b64decode(picture) for picture in pictures] == [False, False, True, True]


@pytest.mark.parametrize("against", [None, DOPPLER])
def test_the_axis_follows_the_rates_and_not_the_interval_of_one_bad_frame(against):
    results = invented(swept({DOPPLER: [0, 1]}), lambda *_: 1 / FRAMES, bit_errors=40)
    ber = results[0]["ber"]
    bottom, top = results.plot(metric="ber", against=against).axes[0].get_ylim()
    assert results[0]["ber_low"] < ber / 1e6 and ber / 100 <= bottom < ber < top <= 100 * ber


@pytest.mark.parametrize("table", ["code", "transport"])
def test_the_method_and_the_summary_name_the_symbol_interleaver(table):
    for interleaver in {}, {"interleaver": "random" if table == "code" else "none"}:
        study = small_study(**{table: (CODE if table == "code" else {"rate": 0.5}) | interleaver})
        runnables = curves_of(study)
        texts = method([each.curve for each in runnables], ""), dict(summary(study, runnables))["receiver rake"]
        assert ["bit interleaver" in text for text in texts] == [not interleaver] * 2


def test_the_method_describes_each_kind_of_a_swept_table():
    study = swept({"code": [CODE | {"length": 200}, None], "channel": [{"profile": "etu"}, {"paths": [{"gain": 1}]}]})
    text = method([runnable.curve for runnable in curves_of(study)], "")
    assert [fact for fact in ("ETU profile", "paths were fixed", "length 200", "no code") if fact not in text] == []


def test_the_method_lists_a_swept_value_and_marks_what_holds_for_only_some_curves():
    text = method([each.curve for each in curves_of(swept({DOPPLER: [2, 0, 1], "antennas.receive": [1, 2]}))], "")
    assert ". Doppler shifts followed Jakes's spectrum, up to 2, 0 or 1 Doppler bins." in text
    assert "In some curves there were 1 transmit and 2 receive antennas." in text and text.count("some curves") == 1


def test_the_method_gives_a_trains_speed_and_keeps_braces_in_a_name():
    channel = {"profile": "hst-tunnel", "speed_kmh": 350, "max_doppler_hz": 200}
    study = small_study(channel=channel, receiver={"kind": "ofdm", "name": "{0} {x}"})
    text = method([each.curve for each in curves_of(study)], "")
    assert [fact for fact in ("train HST-TUNNEL", "350 km/h", "200 Hz", "{0} {x}") if fact not in text] == []


def legend(figure):
    return [text.get_text() for text in (figure.legends or [figure.axes[0].get_legend()])[0].get_texts()]


def test_gains_and_plots_are_on_the_studys_axis_unless_another_is_asked_for(tmp_path):
    results = invented(swept({}, snr_db=None, ebn0_db=[6, 10, 20]), falling, tmp_path)
    own, per_bit, per_symbol = (results.compare(fer=0.05, axis=axis) for axis in (None, "ebn0", "esn0"))
    assert own.required == per_bit.required != per_symbol.required
    assert drawn(results.plot())[0, 0] == pytest.approx([6, 10, 20])
    assert drawn(results.plot(axis="esn0"))[0, 0].tolist() == [record["snr_db"] for record in results[:3]]
    assert CliRunner().invoke(app, ["compare", str(tmp_path), "--fer", "0.05"]).stdout == f"{per_bit}\n"
    CliRunner().invoke(app, ["plot", str(tmp_path)])
    results.plot(tmp_path / "per_bit.png", axis="ebn0")
    assert (tmp_path / "curves.png").read_bytes() == (tmp_path / "per_bit.png").read_bytes()


@pytest.mark.parametrize(("guard", "shown"), [(4, []), (5, ["1.79", "1.81"])])
def test_the_legend_and_the_gains_state_efficiencies_that_differ_by_over_a_per_cent(guard, shown):
    frame = {"delay_bins": 48, "doppler_bins": 8, "guard": guard, "qam": 4}
    results = invented(swept({}, frame=frame, code=None, channel={"profile": "awgn"}), falling)
    ends = [f" ({each} bit/s/Hz)" for each in shown] or ["", ""]
    assert legend(results.plot()) == [f"rake{ends[0]}", f"ofdm{ends[1]}"]
    comparison = results.compare(fer=0.05)
    assert re.findall(r"(\S+) against (\S+)", str(comparison)) == [tuple(shown)] * bool(shown)
    assert comparison.gains[0]["over.bits_per_sample"] == pytest.approx(2 / (1 + guard / frame["delay_bins"]))


@pytest.mark.parametrize("key", ["receiver.waveform", "receiver.waveform.kind"])
def test_a_bare_receivers_name_follows_its_waveform_and_its_curves_stay_one_family(key):
    study = swept({key: ["otfs", "ofdm"], DOPPLER: [0, 1]}, receiver={})
    assert study.vary({"sweep": None, key: "otsm"}).receiver[0].name == "otsm"
    assert study.vary({"receiver.name": "mine"}).vary({"sweep": None, key: "otsm"}).receiver[0].name == "mine"
    results = invented(study, falling)
    assert [record["receiver"] for record in results[::3]] == ["otfs", "otfs", "ofdm", "ofdm"]
    gains = results.compare(fer=0.05).gains
    assert [(gain[key], gain[f"over.{key}"], gain[DOPPLER]) for gain in gains] == [("otfs", "ofdm", d) for d in (0, 1)]
    for against in key, DOPPLER:
        assert drawn(results.plot(against=against, snr_db=10)).shape == (2, 2, 2)
