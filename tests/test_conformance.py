"""The PUSCH cases of TS 38.104 8.2.1 and 8.2.4. `make conformance` measures them all."""

import warnings

import pytest

import otfs_link as ol
from experiments.conformance import CASES, STUDY_FILE, THROUGHPUT, case_study
from tests.helpers import frames, quick_run

BLOCK_BITS = 1352, 9224, 12040, 5768, 38936, 50184, 1320, 8968, 11528, 1256, 1256, 8456, 1256, 8456, 1256, 8456, 1256


@pytest.fixture(scope="module")
def base():
    return ol.Study.load(STUDY_FILE)


def link_of(study):
    return ol.Link(study.frame, receiver=study.receiver[0], antennas=study.antennas, transport=study.transport)


@pytest.mark.parametrize(("case", "bits"), list(zip(CASES, BLOCK_BITS, strict=True)))
def test_the_frame_gives_the_standards_block_and_otfs_gets_the_same_slot(base, case, bits):
    with warnings.catch_warnings(action="error"):
        ofdm, otfs = (link_of(case_study(base, case, receiver)) for receiver in base.receiver)
    assert ofdm.information_bits == bits
    assert otfs.samples == ofdm.samples
    assert otfs.grid.sample_rate_hz == pytest.approx(ofdm.grid.sample_rate_hz)


@pytest.mark.parametrize("case", [CASES[1], CASES[7], CASES[9], CASES[13]])
def test_ofdm_meets_a_limit_with_room_for_hardware_but_not_by_a_fault(base, case):
    snrs = [case.limit_db - spare for spare in reversed(case.spare_db)]
    too_low, enough = quick_run(case_study(base, case, base.receiver[0]).vary({"snr_db": snrs, "stop": frames(200)}))
    assert too_low["throughput_high"] < THROUGHPUT < enough["throughput_low"]


def test_the_single_frequency_network_runs_with_nrs_prefix_at_30_khz(base):
    """Its delays span 36 samples, and the prefix has 20."""
    case = CASES[7]._replace(profile="hst-sfn", doppler_hz=1667, is_train=True, last_tap=40)
    for receiver in base.receiver:
        (point,) = quick_run(case_study(base, case, receiver).vary({"snr_db": [15], "stop": frames(40)}))
        assert point["throughput"] > THROUGHPUT
