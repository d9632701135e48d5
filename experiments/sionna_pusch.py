"""A PUSCH slot with DMRS and an estimated channel, against Sionna 1.2's PUSCHTransmitter and PUSCHReceiver."""

from typing import Any

import numpy as np
from scipy.special import j0

import otfs_link as ol
from experiments.benchmark.cases import PUSCH
from experiments.sionna_chain import Chain, race, tdlc300, tensorflow, we_need

TITLE = "PUSCH, 25 blocks, MCS 16, 1 x 2, TDLC300-100, one transmission, estimated channel"
FER = 0.3  # a throughput of 70 %
STUDY = PUSCH


def _transmitter(study: ol.Study) -> Any:
    from sionna.phy import nr

    config = nr.PUSCHConfig()
    config.carrier.n_size_grid = study.frame.delay_bins // 12
    config.dmrs.additional_position, config.dmrs.num_cdm_groups_without_data = 1, 2
    config.tb.mcs_index, config.tb.mcs_table = study.transport.mcs, study.transport.mcs_table
    link = ol.Link(study.frame, receiver=study.receiver[0], antennas=study.antennas, transport=study.transport)
    assert list(config.dmrs_symbol_indices) == [2, 11]
    assert (config.tb_size, config.num_coded_bits) == (link.information_bits, link.capacity)
    return nr.PUSCHTransmitter(config)


def _wiener_estimator(study: ol.Study, grid: Any) -> Any:
    """The best estimate from DMRS alone, given the true profile, Doppler and noise level, which ours is not told.

    Sionna's LMMSEInterpolator approaches it in two steps, but solves its equations again for every slot.
    """
    tf, model = tensorflow(), tdlc300(study)
    from sionna.phy import ofdm

    symbol, carrier = np.indices((grid.num_ofdm_symbols, grid.fft_size)).reshape(2, -1)
    places, values = np.flatnonzero(grid.pilot_pattern.mask), grid.pilot_pattern.pilots.numpy().ravel()
    sounded = np.flatnonzero(values)
    phases = np.exp(-2j * np.pi * grid.subcarrier_spacing * np.outer(carrier, model.delays))
    lags = (symbol[:, None] - symbol[places[sounded]]) * grid.ofdm_symbol_duration
    cross = (phases * model.mean_powers.numpy()) @ phases[places[sounded]].conj().T
    cross *= j0(2 * np.pi * study.channel.max_doppler_hz * lags)
    powers, modes = np.linalg.eigh(cross[places[sounded]])
    kept = powers > 1e-9 * powers.max()
    powers, modes, spread = powers[kept], modes[:, kept], cross @ modes[:, kept]

    class Wiener(ofdm.BaseChannelInterpolator):
        def __call__(self, at_pilots: Any, variances: Any) -> tuple[Any, Any]:
            weights = 1 / (powers.astype(np.float32) + tf.reduce_max(variances))
            amounts = tf.gather(at_pilots, sounded, axis=-1) @ modes.conj().astype(np.complex64)
            estimate = (amounts * tf.cast(weights, tf.complex64)) @ spread.T.astype(np.complex64)
            error = tf.maximum(1 - tf.linalg.matvec(np.abs(spread).astype(np.float32) ** 2, weights), 0)
            shape = [*at_pilots.shape[:-1], grid.num_ofdm_symbols, grid.fft_size]
            return tf.reshape(estimate, shape), tf.broadcast_to(tf.reshape(error, shape[-2:]), shape)

    return ofdm.LSChannelEstimator(grid, interpolator=Wiener())


def sionna_chain(study: ol.Study, batch: int = 32, *, tuned: bool = False, xla: bool = True) -> Chain:
    """Sionna's defaults are least squares with linear interpolation, and max-log LLRs. `tuned` betters both."""
    tf = tensorflow()
    from sionna.phy import channel, mimo, nr, ofdm

    transmitter, options = _transmitter(study), {}
    grid, qam_bits = transmitter.resource_grid, study.transport.qam.bit_length() - 1
    if tuned:
        detector = ofdm.LinearDetector("lmmse", "bit", "app", grid, mimo.StreamManagement([[1]], 1), "qam", qam_bits)
        options = {"channel_estimator": _wiener_estimator(study, grid), "mimo_detector": detector}
    propagate, receiver = channel.OFDMChannel(tdlc300(study), grid), nr.PUSCHReceiver(transmitter, **options)

    def errors(batch: int, noise: Any) -> Any:
        sent, bits = transmitter(batch)
        return tf.reduce_any(receiver(propagate(sent, noise), noise) != bits, axis=[1, 2])

    return Chain(errors, batch, xla=xla)


def report(slots: int = 1000) -> str:
    study = ol.Study(**STUDY)
    ours = we_need(study, FER, (7.5, 8.5), 8 * slots)
    usual = sionna_chain(study).needed(FER, (8.5, 10), slots // 2)
    tuned = sionna_chain(study, tuned=True).needed(FER, (7, 8.5), slots)
    return (
        f"{TITLE}: SNR for FER {FER}\n  ours {ours}\n"
        f"  Sionna as it comes {usual}: ours {ours.over(usual)}\n"
        f"  Sionna with exact LLRs and a Wiener filter for the true profile {tuned}: ours {ours.over(tuned)}"
    )


def speed() -> str:
    study = ol.Study(**STUDY)
    return f"{TITLE}\n{race(study, sionna_chain(study), 'slots')}"


if __name__ == "__main__":
    print(report())
    print(speed())
