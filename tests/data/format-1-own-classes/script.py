import numpy as np

import otfs_link as ol


def phase(rng):
    return np.exp(2j * np.pi * rng.random())


class Turning(ol.ChannelModel):
    gain: float = 1.0

    def draw(self, rng, grid, frame):
        return ol.Paths([self.gain * phase(rng)], [0], [0])


class Divide(ol.Receiver):
    variance: float = 1.0

    def receive(self, observation, decoder):
        rows = ol.demodulate(observation.received, observation.grid)[: observation.grid.data_rows]
        decoder.decode(rows / observation.channel.gains[0], self.variance)


class Subcarriers(ol.Receiver):
    waveform = "ofdm"

    def receive(self, observation, decoder):
        blocks = observation.received.reshape(observation.grid.doppler_bins, -1).T
        decoder.decode(np.fft.fft(blocks, axis=0, norm="ortho") / observation.channel.gains[0], 1.0)


study = ol.Study(
    snr_db=[4, 8],
    frame={"delay_bins": 16, "doppler_bins": 4, "guard": 2, "qam": 4},
    channel=Turning(),
    stop={"max_frames": 10},
    receiver=[Divide(), Subcarriers(), {"kind": "lmmse"}],
    sweep={"channel.gain": [1.0, 1.5]},
)
