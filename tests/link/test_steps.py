"""What a step of the chain can do: a built-in impairment, and a precoder that the toolkit does not have."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from otfs_link.link.trial import Trial
from otfs_link.phy.radio.steps import Step
from otfs_link.phy.waveform.signal import Signal
from tests.helpers import SIGMAS, frames, quick_run, scenario_of

FRAME = {"delay_bins": 64, "doppler_bins": 8, "guard": 7, "qam": 4}
IMBALANCE = {"iq_gain_db": 1.5, "iq_phase_deg": 8}


def study_of(**keys):
    usual = {"snr_db": 7, "frame": FRAME, "channel": {"profile": "awgn"}, "receiver": {"kind": "lmmse"}}
    return ol.Study(**usual | {"stop": frames(20)} | keys)


def test_iq_imbalance_is_a_mixer_with_unequal_branches():
    ideal, found = (ol.draw_frames(study_of(radio=each), range(2), snr_db=10).received for each in ({}, IMBALANCE))
    gain, phase = 10 ** (1.5 / 20), np.radians(8)
    mixed = ideal.real + 1j * gain * (ideal.imag * np.cos(phase) - ideal.real * np.sin(phase))
    np.testing.assert_allclose(found * (1 + gain * np.exp(-1j * phase)) / 2, mixed, atol=1e-5)


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_a_receiver_counts_the_image_as_noise(waveform):
    """Its stated variance is the closed form of the image rejection ratio, and the error that it makes."""
    study = study_of(radio=IMBALANCE, receiver={"kind": "lmmse", "waveform": waveform})
    frame = ol.replay(study, 0, snr_db=60)
    gain, cosine = 10 ** (1.5 / 20), np.cos(np.radians(8))
    image = (1 + gain**2 - 2 * gain * cosine) / (1 + gain**2 + 2 * gain * cosine)
    assert np.mean(frame.iterations[0].variances) == pytest.approx(image, rel=1e-2)
    assert np.mean(np.abs(frame.iterations[0].estimates - frame.symbols) ** 2) == pytest.approx(image, rel=1e-2)


def test_an_estimator_decodes_behind_iq_imbalance():
    keys = {"frame": FRAME | {"qam": 16}, "channel": {"profile": "eva", "max_doppler_hz": 300}, "code": {"rate": 0.5}}
    (point,) = quick_run(study_of(radio=IMBALANCE, receiver={"csi": "estimated"}, snr_db=40, **keys))
    assert point["frame_errors"] == 0


@dataclass(frozen=True, eq=False)
class Precoder(Step):
    matrix: np.ndarray

    def __call__(self, signal, draws):
        return Signal.of_serial(signal.layout, self.matrix.astype(np.complex64) @ signal.serial, signal.scale)

    def effective_channels(self, channels, draws):
        return channels.of([ol.Paths(each.gains @ self.matrix, each.delays, each.dopplers) for each in channels])


def check_precoder(channel, precoder, snr):
    """Each layer's BER at an SNR of 10 dB must be that of AWGN at this linear `snr`."""
    paths = [
        {"gain": [gain.real, gain.imag], "delay_samples": 0, "doppler_bins": 0, "rx_antenna": r, "tx_antenna": t}
        for (r, t), gain in np.ndenumerate(channel)
    ]
    antennas = {"receive": len(channel), "transmit": len(precoder)}
    scenario = scenario_of(study_of(channel={"paths": paths}, antennas=antennas))
    layers = study_of(
        channel={"profile": "epa", "max_doppler_hz": 0}, antennas=antennas | {"transmit": precoder.shape[1]}
    )
    chain = replace(scenario_of(layers).chain(layers.receiver[0]), transmit_steps=[Precoder(precoder)])
    errors = Trial(scenario, np.arange(20)).run_chain(chain, 10)["bit_errors"].sum()
    expected = stats.norm.sf(snr**0.5) * 20 * chain.transmitter.info_bits
    assert errors == pytest.approx(expected, abs=SIGMAS * expected**0.5)


def test_a_precoder_that_inverts_the_channel_separates_two_layers():
    mixing = np.array([[1, 0.8j], [0.8, 1]])
    check_precoder(mixing, np.linalg.inv(mixing), 10 / 2)


def test_a_beamformer_sends_one_layer_on_two_antennas():
    """Maximal ratio transmission gathers the power of both antennas' channels."""
    gains = np.array([[0.5, -0.4j]])
    check_precoder(gains, gains.conj().T / np.linalg.norm(gains), 10 * (0.5**2 + 0.4**2))
