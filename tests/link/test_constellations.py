"""Constellations other than square QAM, in studies and links."""

import numpy as np
import pytest
from scipy import integrate, stats

import otfs_link as ol
from otfs_link.phy.modulation.non_uniform import best_levels, bicm_capacity, scaled_to
from otfs_link.phy.modulation.points import odd_levels
from tests.helpers import SIGMAS, counts, frames, quick_run, small_study

AWGN = {"channel": {"profile": "awgn"}, "receiver": {"kind": "single-tap"}}
FRAME = {"delay_bins": 64, "doppler_bins": 16, "guard": 5}
CODE = {"length": 1200, "rate": 0.5}


def exact_ber(points, snr_db):
    """Of the nearest point, by summing the noise's density over a fine grid."""
    deviation = 10 ** (-snr_db / 20) / np.sqrt(2)
    steps = (np.arange(-150, 150) + 0.5) / 30
    noise = (steps[:, None] + 1j * steps).ravel()
    chances = np.exp(-(np.abs(noise) ** 2) / 2)
    ones = np.array([bin(label).count("1") for label in range(points.size)])
    errors = 0
    for label, point in enumerate(points):
        near = np.argsort(np.abs(points - point))[:16]
        decided = near[np.abs((point + deviation * noise)[:, None] - points[near]).argmin(axis=1)]
        errors += chances @ ones[decided ^ label] / chances.sum()
    return errors / points.size / np.log2(points.size)


def measured_ber(order, constellation, snr_db):
    frame = FRAME | {"qam": order, "constellation": constellation}
    (record,) = quick_run(ol.Study(**AWGN, frame=frame, snr_db=snr_db, stop=frames(300)))
    return record["ber"], SIGMAS * np.sqrt(2 / record["bit_errors"])  # errors come in ones and twos


@pytest.mark.parametrize(("order", "snr_db"), [(2, 4), (4, 7), (8, 12), (16, 18), (64, 30)])
def test_psk_has_the_ber_of_theory(order, snr_db):
    """Craig's integral gives the symbol error rate, and nearly every error is one bit's."""
    gain = 10 ** (snr_db / 10) * np.sin(np.pi / order) ** 2
    symbols = integrate.quad(lambda angle: np.exp(-gain / np.sin(angle) ** 2), 0, np.pi * (1 - 1 / order))[0] / np.pi
    ber, tolerance = measured_ber(order, "psk", snr_db)
    assert ber == pytest.approx(symbols / np.log2(order), rel=tolerance)


@pytest.mark.parametrize(("order", "snr_db"), [(8, 11), (32, 17), (128, 23)])
def test_cross_qam_has_the_ber_of_theory(order, snr_db):
    ber, tolerance = measured_ber(order, "qam", snr_db)
    assert ber == pytest.approx(exact_ber(ol.qam_points(order), snr_db), rel=tolerance + 0.02)  # and the grid's error


def test_4096_qam_has_the_ber_of_theory():
    ber, tolerance = measured_ber(4096, "qam", 39)
    assert ber == pytest.approx(4 * (1 - 1 / 64) / 12 * stats.norm.sf(np.sqrt(3 * 10**3.9 / 4095)), rel=tolerance)


@pytest.mark.parametrize(("order", "energy", "penalty"), [(8, 6, 1), (32, 20, 7 / 6), (128, 82, 1 + 1 / 16 + 1 / 192)])
def test_a_cross_has_the_known_energy_and_gray_penalty(order, energy, penalty):
    """The penalty is the mean number of bits in which a point differs from a nearest neighbour."""
    points = ol.qam_points(order) * np.sqrt(energy)
    np.testing.assert_allclose(points.view(float) % 2, 1)
    near = np.isclose(np.abs(points[:, None] - points), 2)
    apart = np.vectorize(lambda bits: bin(bits).count("1"))(np.arange(order)[:, None] ^ np.arange(order))
    assert np.mean((apart * near).sum(axis=1) / near.sum(axis=1)) == pytest.approx(penalty, abs=0.01)


def needed_db(levels, bits):
    return 10 * np.log10(np.mean(scaled_to(levels, bits) ** 2))


def test_the_capacity_and_its_gradient_are_right():
    levels = np.array([3.0, 0.8, -0.8, -3.0])
    rng = np.random.default_rng(0)
    sent = rng.integers(4, size=200_000)
    likelihoods = stats.norm.pdf((levels[sent] + rng.standard_normal(sent.size))[:, None] - levels)
    labels = np.array([[0, 0, 1, 1], [1, 0, 0, 1]])
    bits = sum(np.log2(2 * (likelihoods * (own == own[sent, None])).sum(1) / likelihoods.sum(1)) for own in labels)
    capacity, gradient = bicm_capacity(levels)
    assert capacity == pytest.approx(bits.mean(), abs=SIGMAS * stats.sem(bits))
    np.testing.assert_allclose(
        gradient, [(bicm_capacity(levels + 1e-5 * step)[0] - capacity) / 1e-5 for step in np.eye(4)], atol=1e-4
    )


def test_the_best_levels_are_the_known_ones():
    levels = best_levels(3, 0.5)
    np.testing.assert_allclose(levels[3::-1] / levels[3], [1, 1.45, 3.72, 5.49], atol=0.01)
    assert (needed_db(levels, 1.5), needed_db(odd_levels(3), 1.5)) == pytest.approx((9.10, 9.44), abs=0.006)


@pytest.mark.parametrize("bits", [2, 3, 4, 5, 6])
def test_nu_qam_loses_capacity_at_no_rate(bits):
    for rate in 0.03, 0.2, 0.45, 0.7, 0.93:
        levels = np.unique(ol.qam_points(4**bits, "nu-qam", rate).real)[::-1]
        assert needed_db(levels, rate * bits) < needed_db(odd_levels(bits), rate * bits) + 1e-6


@pytest.mark.parametrize(("order", "snr_db", "gain_db"), [(64, 10.4, 0.25), (256, 14.4, 0.4)])
def test_nu_qam_gains_with_the_code(order, snr_db, gain_db):
    """At an SNR that is lower by the gain, it loses no more frames."""
    code = {"length": 3840, "rate": 0.5, "interleaver": "symbol"}
    study = ol.Study(**AWGN, frame=FRAME | {"qam": order}, code=code, snr_db=snr_db, stop=frames(1500))
    (uniform,) = quick_run(study)
    (shaped,) = quick_run(study.vary({"frame.constellation": "nu-qam", "snr_db": snr_db - gain_db}))
    assert 0.02 < uniform["fer"] < 0.9
    assert shaped["fer"] <= uniform["fer"]


RECEIVERS = [{"kind": kind} for kind in ("rake", "turbo-rake", "mpa", "lmmse", "single-tap", "soft-turbo")] + [
    {"kind": "ofdm", "iterations": 2},
    {"name": "time", "kind": "rake", "domain": "time"},
    {"name": "data-aided", "kind": "soft-turbo", "csi": "data-aided"},
]


def rich_study(**frame):
    return small_study(
        frame=FRAME | {"guard": 11} | frame, code=CODE, snr_db=[12, 32], stop=frames(12), receiver=RECEIVERS
    ).vary({"channel.delays": "rounded", "channel.paths_per_tap": 1})


@pytest.mark.parametrize(("order", "constellation"), [(8, "psk"), (32, "qam"), (64, "nu-qam")])
def test_every_receiver_takes_them(order, constellation):
    for record in quick_run(rich_study(qam=order, constellation=constellation).vary({"snr_db": 32, "seed": 2})):
        assert record["frame_errors"] == 0, record


def test_listed_qam_decodes_as_the_closed_forms_do():
    """Rounding may tip a frame."""
    built_in = quick_run(rich_study(qam=16))
    listed = quick_run(rich_study(constellation=5 * ol.qam_points(16)))
    assert sum(record["frame_errors"] for record in built_in) > 9
    for one, other in zip(built_in, listed, strict=True):
        assert abs(one["frame_errors"] - other["frame_errors"]) <= 1, one


def test_a_link_sends_the_points_that_it_shows():
    link = ol.Link(FRAME | {"qam": 64, "constellation": "NU-QAM"}, CODE)
    assert (link.points == ol.qam_points(64, "nu-qam", 0.5)).all()
    symbols = ol.demodulate(link.transmit(np.ones(link.information_bits)), link.grid)[:-5]
    assert np.abs(symbols[..., None] - link.points).min(axis=-1).max() < 1e-5


def test_they_are_swept_stored_and_described(tmp_path):
    kinds = ["qam", "psk", [[1, 0], [0, 1], [0, -1], [-1, 0]]]
    study = small_study(stop=frames(5), sweep={"frame.constellation": kinds})
    results = quick_run(study, tmp_path)
    assert counts(ol.Results.load(tmp_path)) == counts(results) == counts(quick_run(study, tmp_path))
    results.report(tmp_path / "report.html")
    assert "4-QAM, 4-PSK or 4 listed points" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_mcs_sets_the_order_and_the_rate():
    link = ol.Link(FRAME | {"constellation": "nu-qam"}, transport={"mcs": 20})
    assert (link.points == ol.qam_points(64, "nu-qam", 567 / 1024)).all()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        ({"constellation": [[1, 0], [0, 1], [-1, -1]]}, "power of two of points, from 2 to 4096, not 3"),
        ({"constellation": [[1, 0], [-1, 0], [0, 1], [1, 0]]}, "point 3 repeats point 0"),
        ({"constellation": [[0, 0], [0, 0]]}, "point 1 repeats point 0"),
        ({"constellation": [[1, 0], [np.nan, 0]]}, "point 1 is not finite"),
        ({"constellation": [[1, 0], [1]]}, r"each \[re, im\]"),
        ({"constellation": [1, -1]}, r"each \[re, im\]"),
        ({"constellation": [[1, 0], [-1, 0]], "qam": 4}, "lists 2 points, but qam is 4"),
        ({"constellation": "nuqam", "qam": 4}, "did you mean 'nu-qam'"),
        ({"constellation": "nu-qam", "qam": 32}, "is square"),
        ({"constellation": "nu-qam", "qam": 64}, "suits its levels to a code's rate"),
    ],
)
def test_bad_constellations_are_refused(frame, message):
    with pytest.raises(ol.StudyError, match=f"frame.constellation: .*{message}"):
        small_study(frame=FRAME | frame)


def test_points_are_scaled_and_a_mean_is_warned_of():
    np.testing.assert_allclose(ol.qam_points(2, [[1e200, 0], [-1e200, 0]]), [1, -1])
    with pytest.warns(ol.StudyWarning, match="mean has 50% of its energy"):
        small_study(frame=FRAME | {"constellation": [[0, 0], [1, 0]]})
    with pytest.raises(ValueError, match="needs the code's rate"):
        ol.qam_points(64, "nu-qam")
