"""The message-passing detector of one frame: which edges it keeps, and when it stops. Weaker edges count as noise."""

import itertools
from collections.abc import Iterator

import numpy as np

from otfs_jit import Array, round_up
from otfs_link.base.limits import MAX_WORK_BYTES
from otfs_link.ops.arrays import unpack
from otfs_link.ops.channel.response import Response
from otfs_link.ops.message_passing import Edges, pass_messages
from otfs_link.phy.detection.frames import ReceivedFrames
from otfs_link.phy.waveform.symbols import Symbols

_NEGLIGIBLE = 1e-9
_LEAST_NOISE = 1e-6  # Below this share of the channel's energy, differences of single-precision sums are rounding.
_BYTES_PER_MESSAGE = 12


def _significant_edges(response: Response, most: int) -> tuple[Edges, Array]:
    """Return the `most` strongest edges, and the power of the others in each row."""

    def doppler_spectra() -> Iterator[Array]:
        return (np.fft.fft(gains[0, 0, 0], norm="forward") for gains in response.each_tap())

    powers = np.concatenate([np.mean(np.abs(gains) ** 2, axis=0) for gains in doppler_spectra()])
    count = max(1, min(most, np.count_nonzero(powers > _NEGLIGIBLE * powers.sum())))
    taps, shifts = np.divmod(np.sort(np.argsort(-powers, kind="stable")[:count]), response.blocks)
    kept = []
    rest = np.zeros(response.rows)
    for tap, gains in enumerate(doppler_spectra()):
        kept.append(gains[:, shifts[taps == tap]])
        rest += np.sum(np.abs(np.delete(gains, shifts[taps == tap], axis=1)) ** 2, axis=1)
    return Edges(response.delays[taps], shifts, np.ascontiguousarray(np.hstack(kept), np.complex64)), rest


def message_passing(received: ReceivedFrames, iterations: int, damping: float, neighbours: int) -> Iterator[Symbols]:
    """After each iteration, yield the estimates with the most converged symbols so far."""
    layout = received.layout
    response = received.response
    affordable = MAX_WORK_BYTES // 2 // (layout.rows * round_up(layout.blocks) * _BYTES_PER_MESSAGE)
    most = min(neighbours * int(np.count_nonzero(response.tap_energies)), affordable)
    edges, noise = _significant_edges(response, most)
    noise += max(received.white_noise[0], _LEAST_NOISE * response.energy[0])
    y = np.fft.fft(unpack(received.blocks[0, 0], layout.blocks), norm="ortho")
    if ibi_rows := response.isi_rows:  # IBI from the block before is noise, and that into the next is left out.
        noise[:ibi_rows] += response.isi_power[0, 0].mean(axis=-1)
        noise = np.pad(noise, (0, ibi_rows), "edge")
        y = np.pad(y, [(0, ibi_rows), (0, 0)])
        edges = edges._replace(gains=np.pad(edges.gains, [(0, ibi_rows), (0, 0)]))
    best_share = -1.0
    beliefs = pass_messages(y, edges, noise, layout.rows, received.constellation, damping)
    for estimates, variances, share in itertools.islice(beliefs, iterations):
        if share >= best_share:
            best_share = share
            best = Symbols.of(estimates[None], variances[None], layout)
        yield best
        if share == 1 or (best_share > 0.95 and share < best_share - 0.2):
            return
