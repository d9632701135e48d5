"""Plain statements of what the kernels must compute, and small studies."""

import importlib.util
from pathlib import Path

import numpy as np
from scipy import stats

import otfs_link as ol
from otfs_link.link.scenario import Scenario
from otfs_link.ops.arrays import pack
from otfs_link.ops.fractional_delay import all_pass_taps
from otfs_link.ops.streams import CHANNEL, FrameStreams
from otfs_link.phy.channel.propagation.responses import response_of
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.estimation.csi import Csi
from otfs_link.phy.modulation.constellation import constellation_of
from otfs_link.phy.waveform.modem import layout_of
from otfs_link.phy.waveform.symbols import Symbols

DATA = Path(__file__).parent / "data"
SIGMAS = 4.5  # a sound statistical test then fails for one seed in 150,000


def sionna_folder():
    return Path(importlib.util.find_spec("sionna").origin).parent


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def channel_streams(frames, seed=0):
    """The frames' numbers, and the keys of their channels."""
    return np.array(frames), FrameStreams(seed, np.array(frames)).keys(CHANNEL)


def random_symbols(rng, grid, qam):
    return rng.choice(ol.qam_points(qam), (grid.data_rows, grid.doppler_bins))


def random_paths(rng, grid, count=4, *, fractional_delay=False, fractional_doppler=True):
    delays = rng.uniform(0.4, 0.6, count) * grid.guard if fractional_delay else rng.integers(grid.guard + 1, size=count)
    dopplers = rng.uniform(-1, 1, count) * grid.doppler_bins / 4
    return ol.Paths(gaussian(rng, count) / np.sqrt(count), delays, dopplers if fractional_doppler else dopplers.round())


def dense_channel(paths, grid, samples=None):
    """The paper's r(q) = sum of h z^(kappa (q - l)) sinc(l - delay) s(q - l), entry by entry.

    Unless the grid asks for the cut sinc, all-pass filters take its place.
    """
    samples = samples or grid.samples
    matrix = np.zeros((samples, samples), complex)
    sincs = np.sinc(np.arange(grid.guard + 1) - paths.delays[:, None])
    weights = sincs if grid.interpolation == "cut-sinc" else all_pass_taps(paths.delays, grid.guard)
    for l in range(grid.guard + 1):
        q = np.arange(l, samples)
        for gain, weight, doppler in zip(paths.gains, weights[:, l], paths.dopplers, strict=True):
            matrix[q, q - l] += gain * np.exp(2j * np.pi * doppler * (q - l) / grid.samples) * weight
    return matrix


def dense_blocks(paths, grid):
    """Each OTFS block's matrix over its data columns."""
    matrix, rows = dense_channel(paths, grid), grid.delay_bins
    return [matrix[at : at + rows, at : at + grid.data_rows] for at in range(0, grid.samples, rows)]


def noisy_frame(rng, grid, paths, qam, noise):
    symbols = random_symbols(rng, grid, qam)
    return symbols, ol.propagate(ol.modulate(symbols, grid), paths, grid) + np.sqrt(noise) * gaussian(rng, grid.samples)


def agrees_with_rate(count, trials, rate):
    return stats.binomtest(int(count), int(trials), rate).pvalue > 2 * stats.norm.sf(SIGMAS)


def small_study(**changes):
    keys = {
        "snr_db": [6, 10],
        "frame": {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 4},
        "channel": {"profile": "etu", "max_doppler_bins": 1.5},
        "stop": {"frame_errors": 20, "max_frames": 60},
        "receiver": [{"kind": "rake"}, {"kind": "ofdm"}],
    }
    return ol.Study(**keys | changes)


def paper_study(**changes):
    keys = {
        "snr_db": [22],
        "frame": {"delay_bins": 512, "doppler_bins": 128, "guard": 31, "qam": 64},
        "channel": {"profile": "eva-9tap", "max_doppler_bins": 16, "doppler_spectrum": "uniform-positive"},
        "code": {"length": 3840, "rate": 0.5, "interleaver": "random", "layer_order": "standard"},
        "receiver": [{"kind": "turbo-rake"}],
    }
    return ol.Study(**keys | changes)


def frames(count):
    return {"frame_errors": count, "max_frames": count}


def quick_run(study, out=None, workers=1):
    return ol.run(study, out, workers, progress=False)


def counts(results):
    """Everything but the time taken. NaN does not equal itself, so the rows are compared as text."""
    return [repr({key: value for key, value in record.items() if key != "seconds"}) for record in results]


WAVEFORMS = [
    *("otfs", "otsm", "cp-otfs", "rcp-otfs", "rzp-otfs", "ofdm", "dft-s-ofdm", "afdm", "ocdm"),
    {"kind": "afdm", "span": "block"}, {"kind": "afdm", "c1": 0.0123, "c2": 0.0},
    {"kind": "afdm", "span": "block", "c1": 0.0123}, {"kind": "ocdm", "span": "block"},
]  # fmt: skip


def frames_of(received, paths, grid, noise, qam=16, waveform="otfs"):
    """One frame's blocks (M, N), as a detector takes them."""
    layout = layout_of(waveform, grid)
    response = response_of(paths, layout.geometry, grid.guard, np.ones(1))
    planes = pack(received[None, None])
    return ReceivedFrames(planes, Csi(response, np.array([noise])), layout, constellation_of(qam))


def scenario_of(study):
    return Scenario(study._for(study.receiver[0]), study.channel, study.seed)


def planes_of(layout, symbols):
    """One frame's data symbols."""
    return Symbols.of(symbols.reshape(1, *layout.symbols_shape), np.zeros(1), layout).packed


def values_of(layout, planes):
    return Symbols(layout, np.ascontiguousarray(planes)).values[0]


class SingleParity(ol.Code):
    """So many words of eight bits and their parity, with the exact posteriors."""

    words: int = 10

    @property
    def length(self):
        return 9 * self.words

    @property
    def information_bits(self):
        return 8 * self.words

    def encode(self, bits):
        rows = bits.reshape(-1, 8)
        return np.column_stack([rows, rows.sum(axis=1) % 2]).reshape(len(bits), -1)

    def decode(self, llrs):
        rows = llrs.reshape(-1, 9).astype(float)
        others = np.where(np.eye(9, dtype=bool), 1, np.tanh(rows / 2)[:, None]).prod(axis=2)
        posteriors = rows + 2 * np.arctanh(others)
        return (posteriors[:, :8] < 0).reshape(len(llrs), -1), posteriors.reshape(llrs.shape)


class Scattered(ol.Pilots):
    """Every `step`th subcarrier of OFDM, staggered from symbol to symbol. The layers take them in turn."""

    step: int = 4
    layers: int = 1

    def place(self, grid):
        m, n = np.indices((grid.delay_bins, grid.doppler_bins))
        owner = (m + n * (self.step // 2)) % self.step
        values = np.exp(0.1j * m * (m + 3 * n)) * (owner == np.arange(self.layers)[:, None, None])
        return values, owner >= self.layers
