"""Coded 2 x 2 OFDM against a chain of Sionna 1.2's own blocks. The two share no code and no random numbers."""

from typing import Any

import otfs_link as ol
from experiments.sionna_chain import Chain, race, tdlc300, tensorflow, we_need

TITLE = "2 x 2 OFDM, 64 x 16, 16-QAM, rate 1/2, TDLC300-100, known channel, LMMSE"
FER, SNRS_DB = 0.15, (12.0, 13.0)
# Sionna's channel acts on each subcarrier, and ours on samples. The wide spacing leaves next to no interference between
# subcarriers, and the long guard next to nothing of the sinc tails cut.
STUDY = {
    "snr_db": SNRS_DB[1],
    "frame": {"delay_bins": 64, "doppler_bins": 16, "guard": 40, "subcarrier_spacing_hz": 120e3, "qam": 16}
    | {"interpolation": "cut-sinc"},
    "channel": {"profile": "tdlc300", "max_doppler_hz": 100, "delays": "fractional", "paths_per_tap": 20},
    "antennas": {"transmit": 2, "receive": 2},
    "code": {"length": 4096, "rate": 0.5, "interleaver": "random", "layer_order": "standard"},
    "receiver": {"kind": "ofdm"},
}


def sionna_chain(study: ol.Study, batch: int = 16, *, xla: bool = True) -> Chain:
    tf = tensorflow()
    from sionna.phy import channel, mapping, mimo, ofdm
    from sionna.phy.fec import interleaving, ldpc

    frame, code, layers = study.frame, study.code, study.antennas.transmit
    qam_bits = frame.qam.bit_length() - 1
    grid = ofdm.ResourceGrid(
        frame.doppler_bins, frame.delay_bins, frame.subcarrier_spacing_hz,
        num_streams_per_tx=layers, cyclic_prefix_length=frame.guard,
    )  # fmt: skip
    codewords = layers * frame.delay_bins * frame.doppler_bins * qam_bits // code.length
    source, encoder = mapping.BinarySource(), ldpc.LDPC5GEncoder(code.info_bits, code.length)
    interleaver = interleaving.RandomInterleaver(seed=1)
    deinterleaver = interleaving.Deinterleaver(interleaver)
    mapper, to_grid = mapping.Mapper("qam", qam_bits), ofdm.ResourceGridMapper(grid)
    propagate = channel.OFDMChannel(tdlc300(study), grid, return_channel=True)
    detector = ofdm.LinearDetector("lmmse", "bit", "app", grid, mimo.StreamManagement([[1]], layers), "qam", qam_bits)
    decoder = ldpc.LDPC5GDecoder(encoder, num_iter=code.iterations)

    def errors(batch: int, noise: Any) -> Any:
        noise *= layers  # Sionna gives each antenna unit energy; our SNR counts their sum
        bits = source([batch, codewords, code.info_bits])
        mixed = interleaver(tf.reshape(encoder(bits), [batch, -1]))
        received, response = propagate(to_grid(mapper(tf.reshape(mixed, [batch, 1, layers, -1]))), noise)
        llrs = deinterleaver(tf.reshape(detector(received, response, 0.0, noise), [batch, -1]))
        return tf.reduce_any(decoder(tf.reshape(llrs, [batch, codewords, -1])) != bits, axis=[1, 2])

    return Chain(errors, batch, xla=xla)


def report(frames: int = 4000) -> str:
    """Layered decoding gets further in 20 iterations than Sionna's flooding. `backend = "sionna"` takes that out."""
    study = ol.Study(**STUDY)
    theirs = sionna_chain(study).needed(FER, SNRS_DB, frames)
    alike = we_need(study.vary({"code.backend": "sionna"}), FER, SNRS_DB, frames // 2)
    ours = we_need(study, FER, SNRS_DB, 3 * frames)
    return (
        f"{TITLE}: SNR for FER {FER}\n  Sionna {theirs}\n"
        f"  ours with Sionna's decoder {alike}: {alike.over(theirs)}\n  ours {ours}: {ours.over(theirs)}"
    )


def speed() -> str:
    study = ol.Study(**STUDY)
    return f"{TITLE}\n{race(study, sionna_chain(study), 'frames')}"


if __name__ == "__main__":
    print(report())
    print(speed())
