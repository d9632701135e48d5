"""A quick share of the random studies. `make laws` runs thousands."""

from typing import get_args

import pytest

import otfs_link as ol
from otfs_link.phy.receivers import KINDS
from otfs_link.phy.waveform.kinds import WAVEFORMS
from tests.laws.laws import LAWS, Bench, soft_turbo_has_no_floor, trial
from tests.laws.studies import random_keys

FEWEST_STUDIES = {
    "a_run_gives_its_table": 12,
    "soft_turbo_loses_no_more_than_lmmse": 10,
    "no_receiver_beats_outage": 5,
    "soft_turbo_has_no_floor": 5,
    "the_true_channel_is_no_worse_than_an_estimate": 7,
    "an_estimate_has_no_floor_that_the_true_channel_lacks": 4,
    "told_timing_is_no_worse_than_a_preamble": 2,
    "a_preamble_adds_no_floor": 3,
    "one_channel_given_in_two_ways_has_one_curve": 10,
    "no_rate_rises_with_the_snr": 10,
    "no_rate_rises_with_the_iterations": 12,
    "importance_sampling_agrees_with_plain": 1,
    "a_link_agrees_with_the_study": 8,
    "a_stage_that_does_nothing_changes_no_count": 12,
    "a_device_loses_the_frames_that_the_cpu_loses": 6,
}
"""Of a dozen, to which each law must apply."""


@pytest.mark.parametrize("numbers", [[*range(12), 486], range(12, 24)])  # 486 has a link keep the cut of its tails
def test_random_studies_obey_the_laws_and_every_law_applies(numbers):
    trials = {number: trial(number) for number in numbers}
    assert not [(random_keys(number), breaches) for number, (_, breaches) in trials.items() if breaches]
    counts = {law.__name__: sum(law.__name__ in applied for applied, _ in trials.values()) for law in LAWS}
    assert not {name: count for name, count in counts.items() if count < FEWEST_STUDIES[name]}


class RareLoss(ol.Stage):
    end = "transmitter"
    share: float

    def apply(self, signal, grid, rng):
        return signal * (rng.random() >= self.share)


@pytest.mark.parametrize("share", [0, 0.003])
def test_a_thorough_bench_finds_a_floor_of_three_frames_in_a_thousand(share):
    keys = {
        "snr_db": [10], "frame": {"delay_bins": 16, "doppler_bins": 4, "guard": 2, "qam": 4},
        "channel": {"profile": "awgn"}, "code": {"rate": 0.5}, "stages": [RareLoss(share=share)],
        "receiver": [{"name": kind, "kind": kind, "csi": "perfect"} for kind in ("lmmse", "soft-turbo")],
    }  # fmt: skip
    (breach,) = soft_turbo_has_no_floor(Bench(0, keys, thorough=True))
    assert bool(breach) == bool(share)


@pytest.mark.slow
def test_the_studies_reach_every_kind_and_the_ends_of_the_ranges():
    studies = [random_keys(number) for number in range(200)]
    receivers = [receiver for study in studies for receiver in study["receiver"]]
    waveforms = (receiver["waveform"] for receiver in receivers)
    assert {each if isinstance(each, str) else each["kind"] for each in waveforms} == set(WAVEFORMS)
    assert {receiver["kind"] for receiver in receivers} | {"outage"} == set(KINDS)
    assert {receiver["csi"] for receiver in receivers} == set(get_args(ol.Receiver.model_fields["csi"].annotation))
    assert {key for study in studies for key in study.get("radio", ())} >= {
        "amplifier", "phase_noise", "linewidth_hz", "max_frequency_offset_hz", "timing_offset_samples",
        "clock_offset_ppm", "adc_bits", "iq_gain_db", "iq_phase_deg",
    }  # fmt: skip
    assert any("stages" in study for study in studies)
    assert {study["frame"]["qam"] for study in studies} == {2, 4, 8, 16, 32, 64, 128, 256, 1024}
    assert {type(study["frame"].get("constellation")) for study in studies} == {type(None), str, list}
    assert any(isinstance(study.get("code"), ol.Code) for study in studies)
    assert max(study.get("transport", {}).get("rate", 0) for study in studies) > 0.9
    assert max(study.get("transport", {}).get("transmissions", 1) for study in studies) == 4
    assert max(study["channel"].get("max_doppler_bins", 0) / study["frame"]["doppler_bins"] for study in studies) > 0.45
    assert any(study["frame"]["delay_bins"] * study["frame"]["doppler_bins"] % 2 for study in studies)
