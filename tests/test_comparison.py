"""The comparison's search and its books. `python -m experiments.comparison` runs all of it."""

import math
import re

import pytest
from scipy import optimize, stats

import otfs_link as ol
from experiments.comparison import cells, sampling, search, stored
from experiments.comparison.contenders import WAVEFORMS, cases, study_of
from tests.helpers import SIGMAS, frames, quick_run, scenario_of

pytestmark = pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")


@pytest.fixture(autouse=True)
def own_store(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "STORES", tmp_path)


def uncoded(**keys):
    frame = {"delay_bins": 8, "doppler_bins": 4, "guard": 0, "qam": 4}
    usual = {"frame": frame, "channel": {"profile": "awgn"}, "receiver": {"kind": "ofdm"}, "stop": frames(4000)}
    return ol.Study(ebn0_db=0, **usual | keys)


@pytest.mark.parametrize("guess_db", [-10, 6, 25])
def test_the_search_finds_the_closed_form_from_any_guess(guess_db):
    def ebn0_db(fer):
        return optimize.brentq(lambda db: 1 - stats.norm.cdf((2 * 10 ** (db / 10)) ** 0.5) ** 64 - fer, 0, 15)

    chance = SIGMAS * math.sqrt(0.1 * 0.9 / 4000)
    bend_db = 0.15  # of the curve between two points
    assert ebn0_db(0.1 + chance) - bend_db < search.need(uncoded(), 0.1, guess_db).db < ebn0_db(0.1 - chance)


def test_the_search_ends_on_a_floor():
    paths = [{"gain": 1, "delay_samples": 0, "doppler_bins": 1.6}]
    study = uncoded(channel={"paths": paths}, receiver={"kind": "ofdm", "correct_cfo": False}, stop=frames(100))
    assert search.need(study, 0.1, 10).db == math.inf


def test_the_climb_takes_the_better_settings_and_passes_over_refused_ones():
    orders = [{"frame.qam": qam} for qam in (4, 5, 16, 64, 256)]
    assert search.best_settings(uncoded().vary({"frame.qam": 64}), [(orders, 3)], 0.1, 15, 0.9).frame.qam == 4


def test_a_point_has_the_counts_of_its_study():
    study = uncoded(stop={"frame_errors": 30, "max_frames": 1000}).vary({"ebn0_db": 6})
    (record,) = quick_run(study)
    tally = sampling.simulate(study, 6).tally
    assert (tally.frames, tally.frame_errors) == (record["frames"], 30)


def flat_fade(**keys):
    stop = {"min_frames": 600, "frame_errors": 20, "max_frames": 30_000}
    return uncoded(channel={"delays_ns": [0], "powers_db": [0]}, stop=stop, **keys)


def test_a_shared_tilt_finds_the_outage_of_a_flat_fade():
    """Two bits a symbol are lost where the SNR is below 3."""
    study = flat_fade(receiver={"kind": "outage", "waveform": "ofdm"})
    found = search.need(study, 1e-4, 35, sampling.tilt_for(study, 1e-4))
    chance_db = SIGMAS * 10 / math.log(10) / math.sqrt(min(point.tally.effective_errors for point in found.points[-2:]))
    assert chance_db < 3
    assert found.db == pytest.approx(10 * math.log10(3 / 2 / -math.log1p(-1e-4)), abs=chance_db)


class Blackout(ol.Stage):
    end = "transmitter"
    chance: float

    def apply(self, signal, grid, rng):
        return signal * (rng.random() >= self.chance)


@pytest.mark.parametrize("chance", [0, 3e-3])
def test_plain_frames_find_the_floor_that_a_tilt_misses(chance):
    study = flat_fade(stages=[Blackout(chance=chance)], antennas={"receive": 2})
    tilted = search.need(study, cells.RARE, 22, sampling.tilt_for(study, cells.RARE))
    assert tilted.db < math.inf
    found = cells.checked(study, tilted, cells.Cell("flat", "simple", "OFDM", cells.RARE)).need
    assert found.db == (math.inf if chance else tilted.db)


@pytest.mark.parametrize(("echo", "ebn0_db", "qam"), [(1, 10, 16), (0, 10, 4), (0, 0, 4)])
def test_a_high_code_rate_gives_way_only_where_a_lower_one_does_better(echo, ebn0_db, qam):
    """Two equal paths leave nulls, which a rate of 0.9 cannot fill. One path loses no frame, or all at either rate."""
    paths = [{"gain": gain, "delay_samples": delay, "doppler_bins": 0} for delay, gain in enumerate([1, echo]) if gain]
    frame = {"delay_bins": 64, "doppler_bins": 8, "guard": 1, "qam": 4}
    study = uncoded(frame=frame, channel={"paths": paths}, transport={"bits_per_sample": 1.8}, stop=frames(200))
    assert cells.with_rate_for(study, 0.01, ebn0_db).frame.qam == qam


def test_a_stored_row_gives_back_its_settings():
    for row in stored.read(stored.COMMON_TABLE)[::5]:
        settings = stored.settings_of(stored.study_of_row(row))
        assert {key: str(value or "") for key, value in settings.items()}.items() <= row.items()


def test_a_case_that_is_measured_again_leaves_the_others_as_they_were(tmp_path):
    text = stored.COMMON_TABLE.read_text("utf-8")
    (table := tmp_path / "table.csv").write_text(text, "utf-8")
    rows = [row for row in stored.read(table) if row["case"] == "500 km/h"]
    stored.update(table, [row | {"receiver": "changed"} for row in rows])
    assert table.read_text("utf-8") == re.sub(r"(?m)^500 km/h,\w+", "500 km/h,changed", text)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [("base", "turbo", "OTFS"), ("amplifier", "simple", "OFDM")], ids=str)
def test_todays_code_loses_one_frame_in_ten_where_the_table_says(cell):
    study, db = stored.best_study(*cell)
    fer = sampling.simulate(study.vary({"stop": frames(1200)}), search.ebn0_at(study, db)).tally.fer
    assert fer == pytest.approx(0.1, abs=SIGMAS * math.sqrt(0.1 * 0.9 / 1200))


@pytest.mark.parametrize("case", ["base", "4 symbols", "long delays"])
def test_every_contender_has_ofdms_time_band_and_bits(case):
    books = []
    for contender in WAVEFORMS:
        study = study_of(cases()[case], contender, "turbo")
        sent = scenario_of(study).chain(study.receiver[0]).transmitter
        grid = sent.layout.grid
        books.append(
            (sent.layout.guard.duration / grid.sample_rate_hz, grid.sample_rate_hz * grid.pulse.band, sent.info_bits)
        )
    assert all(each == pytest.approx(books[0], rel=0.02) for each in books)
