"""The filter of long channels, against the banded solver, which `test_lmmse.py` holds to dense matrices."""

import itertools
import math

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.link.trial import Trial
from otfs_link.ops.lmmse.filters import mutual_information
from otfs_link.ops.lmmse.iterative import solver
from otfs_link.phy.waveform.symbols import as_symbols
from tests.helpers import WAVEFORMS, gaussian, scenario_of
from tests.laws.studies import Dice

pytestmark = pytest.mark.filterwarnings("ignore::otfs_link.StudyWarning")

LONG = {
    "frame": {"delay_bins": 512, "doppler_bins": 16, "guard": 55, "qam": 16},
    "channel": {"profile": "eva", "delays": "fractional", "last_tap": 40, "paths_per_tap": 4, "max_doppler_bins": 2},
    "code": {"length": 3840, "rate": 0.5},
    "snr_db": 10,
    "receiver": {"kind": "soft-turbo"},
}


def observed(study, frames=range(3)):
    scenario = scenario_of(study)
    chain = scenario.chain(study.receiver[0])
    ((_, observation),) = Trial(scenario, np.array(frames)).observed(chain, study.snr_db[0])[1]
    return observation


def records(study, frames):
    return Trial(scenario_of(study), np.array(frames)).run(study.receiver[0], study.snr_db[0])


def random_study(number):
    for attempt in itertools.count():
        dice = Dice(number, attempt)
        rows = dice.pick(128, 256, 300, 512, dice.whole(60, 500))
        blocks = dice.pick(16, 14, dice.whole(1, 40))
        guard = dice.whole(4, min(rows // 4, 40))
        transmit, receive = dice.pick(*[(1, 1)] * 5, (1, 2), (2, 2), (2, 1), (3, 4))
        reach = dice.pick(1, dice.real(0, 1), dice.real(0, 0.1)) * guard * 1e9 / (rows * 15e3)
        delays = [dice.real(0, reach) for _ in range(dice.whole(1, 9))]
        channel = {
            "delays_ns": delays, "powers_db": [dice.real(-12, 0) for _ in delays], "paths_per_tap": dice.pick(1, 8),
            "max_doppler_bins": blocks * dice.pick(0, dice.real(0, 0.03), dice.real(0, 0.15), dice.real(0, 0.5)),
            "delays": "rounded",
        } | dice.some(0.6, delays="fractional")  # fmt: skip
        try:
            return ol.Study(
                seed=number, snr_db=dice.real(-15, 38), channel=channel,
                frame={"delay_bins": rows, "doppler_bins": blocks, "guard": guard, "qam": 4},
                antennas={"transmit": transmit, "receive": receive},
                receiver={"kind": "lmmse", "waveform": dice.pick(*WAVEFORMS, "otfs", "otfs"), "correct_cfo": False},
            )  # fmt: skip
        except ol.StudyError:
            continue


def both_filters(observation, monkeypatch, prior=None, exact=False):
    """Conjugate gradients wherever they apply, whatever they cost; the exact filter; and which frames differ."""
    monkeypatch.setattr(solver, "row_cost", lambda *_, **__: math.inf)
    with monkeypatch.context() as patch:
        patch.setattr(solver, "in_time", lambda *_, **__: None)
        banded = observation.lmmse(prior, exact=True)
        untouched = observation.lmmse(prior, exact=exact)
    found = observation.lmmse(prior, exact=exact)
    return found, banded, (found.values != untouched.values).reshape(len(observation), -1).any(axis=1)


def loss_db(found, banded, prior_variance=1.0):
    """Each frame's: the SNR that it costs to decode with the `found` estimates and variances, for Gaussian symbols.

    By the generalised mutual information, over the symbols, given that the `banded` ones are right.
    """
    axes = tuple(range(1, found.values.ndim))
    stated, true = found.variances / prior_variance, banded.variances / prior_variance
    apart = np.abs(found.values / (1 + stated) - banded.values / (1 + true)) ** 2 / prior_variance
    stated, true = stated / (1 + stated), true / (1 + true)
    nats = np.log(stated / true) + (true + apart) / stated - 1
    return 10 / np.log(10) * nats.mean(axis=axes) / (1 - true).mean(axis=axes)


@pytest.mark.slow
def test_random_studies_lose_next_to_nothing(monkeypatch):
    losses = []
    for number in range(60):
        observation = observed(random_study(number))
        exact = observation.layout.on_subcarriers or number % 3 == 0
        found, banded, differs = both_filters(observation, monkeypatch, exact=exact)
        losses += loss_db(found, banded)[differs].tolist()
    assert len(losses) > 60
    assert np.mean(losses) < 0.01
    assert max(losses) < 0.05


@pytest.mark.parametrize("waveform", ["otfs", "cp-otfs", "rzp-otfs", "dft-s-ofdm", "afdm"])
@pytest.mark.parametrize("variance", [0.3, 1e-3])
def test_so_it_does_with_priors(waveform, variance, monkeypatch):
    """The prior means err by their variance, and a small one leaves the filter a gain near zero."""
    study = ol.Study(**LONG | {"receiver": {"kind": "soft-turbo", "waveform": waveform}})
    observation, rng = observed(study), np.random.default_rng(0)
    sent = ol.draw_frames(study, range(3), snr_db=10).symbols
    prior = as_symbols("prior", sent + variance**0.5 * gaussian(rng, *sent.shape), variance, observation.layout, 3)
    found, banded, differs = both_filters(observation, monkeypatch, prior)
    assert differs.all()
    assert np.mean(np.abs(found.values - banded.values) ** 2 / banded.variances) < 0.01
    assert found.variances.mean() == pytest.approx(banded.variances.mean(), rel=0.02)


@pytest.mark.parametrize("waveform", ["otfs", "cp-otfs", "afdm"])
def test_a_frame_gives_way_to_the_banded_solver(waveform, monkeypatch):
    """Where the frozen channel would misstate its variances, and where it does not converge."""
    keys = LONG | {"receiver": {"kind": "lmmse", "waveform": waveform}}
    assert both_filters(observed(ol.Study(**keys)), monkeypatch)[2].all()
    assert not both_filters(observed(ol.Study(**keys | {"snr_db": 35})), monkeypatch)[2].any()
    monkeypatch.setattr("otfs_link.ops.lmmse.iterative.gradients.MOST_STEPS", 1)
    assert not both_filters(observed(ol.Study(**keys)), monkeypatch)[2].any()


def test_so_do_priors_that_differ_from_row_to_row(monkeypatch):
    observation = observed(ol.Study(**LONG | {"receiver": {"kind": "lmmse", "waveform": "dft-s-ofdm"}}))
    assert both_filters(observation, monkeypatch)[2].all()
    shape = 3, *observation.layout.symbols_shape
    variances = np.random.default_rng(0).uniform(0.5, 1, shape)
    prior = as_symbols("prior", np.zeros(shape), variances, observation.layout, 3)
    assert not both_filters(observation, monkeypatch, prior)[2].any()


@pytest.mark.parametrize("waveform", WAVEFORMS[:9])
def test_the_turbo_loop_decodes_as_with_the_banded_solver(waveform, monkeypatch):
    study = ol.Study(**LONG | {"snr_db": 8.5, "receiver": {"kind": "soft-turbo", "waveform": waveform}})
    found = records(study, range(48))
    monkeypatch.setattr(solver, "in_time", lambda *_, **__: None)
    banded = records(study, range(48))
    assert banded["iterations"].mean() > 2
    # Any small change tips a frame that hardly decodes, either way.
    assert abs(int(found["frame_error"].sum()) - int(banded["frame_error"].sum())) <= 1
    assert found["iterations"].mean() == pytest.approx(banded["iterations"].mean(), abs=0.25)


def test_a_frame_does_not_depend_on_its_batch(monkeypatch):
    """At this SNR some frames take each solver."""
    observation = observed(ol.Study(**LONG | {"snr_db": 23}), range(8))
    together, _, differs = both_filters(observation, monkeypatch)
    assert 0 < differs.sum() < 8
    for frame in range(8):
        alone = observation[frame : frame + 1].lmmse()
        assert (alone.values[0] == together.values[frame]).all()
        assert (alone.variances[0] == together.variances[frame]).all()


def test_the_solver_is_chosen_by_its_cost():
    def is_iterative(changes):
        observation = observed(ol.Study(**LONG).vary(changes))
        loading = observation.noise.reshape(-1, 1, 1, 1)
        rows = observation.layout.rows
        return solver.in_time(observation.blocks, observation.response, rows, loading, exact=False, averaged=True)

    assert is_iterative({})[0].all()
    assert is_iterative({"channel": {"profile": "eva-9tap", "max_doppler_bins": 2}}) is None


@pytest.mark.slow
def test_the_rough_information_keeps_within_its_bound(monkeypatch):
    monkeypatch.setattr(solver, "row_cost", lambda *_, **__: math.inf)
    bounded = 0
    for number in range(60):
        observation = observed(random_study(number))
        rows = observation.layout.rows
        rough, error = solver.rough_information(observation.response, rows, observation.noise)
        assert (np.abs(rough - mutual_information(observation.response, rows, observation.noise)) < error).all()
        bounded += np.isfinite(error).sum()
    assert bounded > 60


@pytest.mark.parametrize("coding", [{"snr_db": 5.5}, {"snr_db": 1.5, "transport": {"rate": 0.5, "transmissions": 3}}])
def test_outage_counts_as_the_exact_information_does(coding, monkeypatch):
    study = ol.Study(
        **LONG | {"code": None if "transport" in coding else LONG["code"], "receiver": {"kind": "outage"}} | coding
    )
    quick = records(study, range(60))
    assert np.unique(quick[["frame_error", "transmissions"]]).size > 1
    monkeypatch.setattr(solver, "row_cost", lambda *_, **__: 0)
    assert (records(study, range(60)) == quick).all()
