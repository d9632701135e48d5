import json

import numpy as np
import pytest
from scipy import special, stats

import otfs_link as ol
from otfs_link.phy.channel.models import profiles
from tests.helpers import SIGMAS, frames, quick_run, sionna_folder, small_study

GRID, DRAWS = ol.Grid(512, 128, guard=63), 3000


def draws(count=DRAWS, **keys):
    channel, rng = ol.Channel(**keys), np.random.default_rng(0)
    found = [channel.draw(rng, GRID, frame) for frame in range(count)]
    return (np.array([paths.gains for paths in found]), found[0].delays, np.array([paths.dopplers for paths in found]))


@pytest.mark.parametrize(
    ("keys", "delays", "powers_db"),
    [
        ({"profile": "epa"}, [0, 0, 1, 1, 1, 1, 3], [0, -1, -2, -3, -8, -17.2, -20.8]),
        ({"profile": "eva"}, [0, 0, 1, 2, 3, 5, 8, 13, 19], [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]),
        ({"profile": "eva-9tap"}, [0, 1, 2, 3, 4, 5, 8, 13, 19], [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]),
        ({"profile": "etu"}, [0, 0, 1, 2, 2, 4, 12, 18, 38], [-1, -1, -1, 0, 0, 0, -3, -5, -7]),
        ({"delays_ns": [0, 1000], "powers_db": [7, 4], "paths_per_tap": 2}, [0, 0, 8, 8], [7, 7, 4, 4]),
    ],
)
def test_profiles_have_their_delays_and_mean_powers_and_keep_their_fading(keys, delays, powers_db):
    gains, found, _ = draws(**{"delays": "rounded", "paths_per_tap": 1} | keys)
    powers = 10 ** (np.array(powers_db) / 10) / np.sum(10 ** (np.array(powers_db) / 10))
    assert found.tolist() == delays
    np.testing.assert_allclose(np.mean(np.abs(gains) ** 2, axis=0), powers, rtol=SIGMAS / np.sqrt(DRAWS))
    assert stats.kstest(np.abs(gains[:, 0]) ** 2 / powers[0], "expon").pvalue > 1e-5


@pytest.mark.parametrize(
    ("spectrum", "law"),
    [("jakes", stats.arcsine(-3, 6)), ("uniform", stats.uniform(-3, 6)), ("uniform-positive", stats.uniform(0, 3))],
)
def test_dopplers_follow_their_spectrum(spectrum, law):
    dopplers = draws(200, profile="epa", max_doppler_bins=3, doppler_spectrum=spectrum)[2]
    assert stats.kstest(dopplers.ravel(), law.cdf).pvalue > 1e-5


def test_120_kmh_at_4_ghz_is_3_79_bins():
    assert ol.Channel(profile="eva", speed_kmh=120, carrier_hz=4e9).spread(GRID).max_doppler_bins == pytest.approx(
        3.795, abs=1e-3
    )
    assert ol.Channel(profile="eva", max_doppler_hz=234.375, delays="rounded").spread(GRID) == (19, 2)


@pytest.mark.parametrize("model", "ABCDE")
def test_tdl_profiles_are_sionnas(model):
    from sionna.phy.channel.tr38901 import TDL

    tdl = TDL(model, 200e-9, 4e9)
    gains, delays, dopplers = draws(
        profile=f"tdl-{model.lower()}", delay_spread_ns=200, paths_per_tap=1, max_doppler_bins=1
    )
    powers = np.mean(np.abs(gains) ** 2, axis=0)
    if model in "DE":
        np.testing.assert_allclose(np.abs(gains[:, 0]) ** 2, np.real(tdl.mean_power_los), rtol=1e-5)
        np.testing.assert_allclose(dopplers[:, 0], np.sqrt(0.5))
        powers, delays = np.r_[powers[:2].sum(), powers[2:]], delays[1:]
    np.testing.assert_allclose(powers, np.real(tdl.mean_powers), rtol=SIGMAS / np.sqrt(DRAWS))
    np.testing.assert_allclose(delays - delays[0], tdl.delays * GRID.sample_rate_hz, atol=1e-3)


def test_a_profile_is_delayed_so_that_the_tails_of_a_cut_sinc_fit():
    grid = ol.Grid(512, 128, guard=63, interpolation="cut-sinc")
    delays = ol.Channel(profile="eva", paths_per_tap=1).draw(np.random.default_rng(0), grid, 0).delays
    assert delays[0] % 1 == 0 and delays[1] - delays[0] == pytest.approx(30e-9 * 7.68e6)
    assert np.sum(np.sinc(np.arange(64) - delays[:, None]) ** 2, axis=1).min() > 0.99


def test_given_paths_keep_fractional_delays_unless_asked():
    paths = [{"gain": 1, "delay_samples": 20.6}]
    assert (draws(1, paths=paths)[1], draws(1, paths=paths, delays="rounded")[1]) == (20.6, 21)


def test_tilted_draws_are_unbiased():
    channel = ol.Channel(delays_ns=[0, 500, 900], powers_db=[0, 0, 0], paths_per_tap=1, delays="rounded")
    rng = np.random.default_rng(0)
    paths, weights = zip(*(channel.draw_tilted(rng, GRID, 0, 60.0) for _ in range(5000)), strict=True)
    faded = np.array([np.sum(np.abs(each.gains) ** 2) < 0.05 for each in paths])
    for values, expected in (np.array(weights), 1), (weights * faded, stats.gamma(3, scale=1 / 3).cdf(0.05)):
        assert abs(values.mean() - expected) < SIGMAS * stats.sem(values)


@pytest.mark.parametrize(("profile", "spread_ns"), [("tdla30", 30), ("tdlb100", 100), ("tdlc300", 300)])
def test_the_conformance_profiles_have_their_nominal_delay_spread(profile, spread_ns):
    gains, delays, _ = draws(profile=profile, paths_per_tap=1)
    variance = np.cov(delays / GRID.sample_rate_hz * 1e9, aweights=np.mean(np.abs(gains) ** 2, axis=0), bias=True)
    assert np.sqrt(variance) == pytest.approx(spread_ns, rel=SIGMAS / np.sqrt(DRAWS) / 2)
    exact = profiles.named_profile(profile, 1e9, 0)
    assert np.sqrt(np.cov(exact.delays, aweights=exact.powers, bias=True)) == pytest.approx(spread_ns, rel=0.005)


def test_by_default_a_tap_fades_in_time_with_the_autocorrelation_j0():
    grid, count = ol.Grid(8, 8, guard=0), 2000
    channel, rng = (ol.Channel(delays_ns=[0], powers_db=[0], max_doppler_bins=2), np.random.default_rng(0))
    taps = np.array([ol.propagate(np.ones(64), channel.draw(rng, grid, frame), grid) for frame in range(count)])
    expected = special.j0(2 * np.pi * 2 * np.arange(64) / 64)
    np.testing.assert_allclose(np.mean(taps * taps[:, :1].conj(), axis=0), expected, atol=SIGMAS / np.sqrt(count))
    # Unlike a single path, it also fades within a frame.
    assert np.corrcoef(np.abs(taps[:, 0]), np.abs(taps[:, 12]))[0, 1] < 0.2


@pytest.mark.parametrize("model", "ABCDE")
def test_tdl_tables_are_sionnas_to_the_last_bit(model):
    # Sionna 2 has a folder for each release of TR 38.901, and ours is the oldest.
    folder = sionna_folder() / "phy/channel/tr38901/models"
    table = json.loads(min(folder.rglob(f"TDL-{model}.json")).read_text())
    powers = 10 ** (np.array(table["powers"], float) / 10)
    ours = profiles.named_profile(f"tdl-{model.lower()}", 7.68e6, 300)
    assert ours.delays.tolist() == (np.array(table["delays"]) * 300 * 1e-9 * 7.68e6).tolist()
    assert ours.powers.tolist() == (powers / powers.sum()).tolist()
    assert ours.line_of_sight == bool(table["los"])


@pytest.mark.parametrize(
    ("keys", "paths"),
    [
        ({"profile": "eva"}, 9 * 20),
        ({"profile": "tdl-d"}, 1 + 13 * 20),  # A line of sight stays one path.
        ({"profile": "eva-9tap"}, 9),
        ({"profile": "eva-9tap", "paths_per_tap": 3}, 27),
        ({"profile": "awgn"}, 1),
        ({"delays_ns": [0, 300], "powers_db": [0, 0]}, 40),
        ({"delays_ns": range(1000), "powers_db": [0] * 1000}, 10_000),  # That is the most that a channel may have.
    ],
)
def test_a_tap_has_20_paths_unless_it_is_the_papers(keys, paths):
    assert draws(1, **keys)[0].size == paths


def test_the_paths_of_a_tap_follow_a_varied_or_swept_profile_unless_they_were_given():
    def count(study):
        return len(ol.draw_frames(study, [0], snr_db=10).channels[0])

    study = small_study(channel={"profile": "eva"}, frame={"delay_bins": 64, "doppler_bins": 4, "guard": 31, "qam": 4})
    papers = study.vary({"channel.profile": "eva-9tap"})
    assert [count(each) for each in (study, papers, papers.vary({"channel.profile": "etu"}))] == [180, 9, 180]
    assert count(study.vary({"channel.paths_per_tap": 20}).vary({"channel.profile": "eva-9tap"})) == 180
    small = {"snr_db": 5, "stop": frames(5)}
    swept = quick_run(study.vary(small | {"sweep": {"channel.profile": ["eva", "eva-9tap"]}}))
    alone = [point["bit_errors"] for each in (study, papers) for point in quick_run(each.vary(small))]
    assert sorted(point["bit_errors"] for point in swept) == sorted(alone)
