"""Soft turbo equalisation of any waveform, by expectation propagation (Sahin, Cipriano, Poulliat and Boucheret, 2018).

    r --> LMMSE filter --> demapper <--> LDPC decoder --> bits
               ^               |
               +-- means, variances, with the filter's own message divided out

Every message is extrinsic. The demapper is log-MAP with the decoder's priors; before there are any it is max-log,
except on OFDM and on uneven points. The filter is in `phy/detection/lmmse.py`, and the division in
`phy/detection/priors.py`.
"""

from typing import ClassVar

import numpy as np

from otfs_jit import Array, from_user, to_host
from otfs_link.base.settings import Iterations
from otfs_link.phy.channel.spread import Spread
from otfs_link.phy.detection.lmmse import far_interference
from otfs_link.phy.receivers.decoder import BatchDecoder
from otfs_link.phy.receivers.linear import BandedReceiver
from otfs_link.phy.receivers.observation import BatchObservation
from otfs_link.phy.transmitter import Transmitter

_COMFORTABLE_GAP = 10 ** (4.5 / 10)  # to capacity; the code and QAM need about 3 dB
_HARMLESS_ICI = 0.25  # of the noise
# A frame ends early if the signs of the decoder's extrinsic LLRs are wrong this often. Guesses would have 0.5.
_EARLY_TERMINATION_BER = 0.42
_LEAST_ITERATIONS = 5
_MOST_UNCODED_OFDM = 5  # iterations: in further ones, wrong symbols on neighbouring subcarriers confirm each other


def _solved_cheaply(observation: BatchObservation, decoder: BatchDecoder, interference: Array | float = 0.0) -> Array:
    """Try a cheap filter where it leaves the decoder a wide margin, and say which frames it solves.

    The code's checks prove that the shortcut applied. The other frames lose nothing by it.
    """
    layout = observation.layout
    needed_sinr = _COMFORTABLE_GAP * (2 ** (decoder.rate * observation.constellation.bits) - 1)
    # No filter gathers more energy than the matched filter does.
    matched_filter_gain = observation.response.energy * observation.response.receive / layout.layers
    solved = np.zeros(len(observation), bool)
    tried = matched_filter_gain > needed_sinr * (observation.white_noise + interference)
    if decoder.passes or not decoder.detects_errors or not tried.any():
        return solved
    if layout.on_subcarriers:
        estimates = observation[tried].lmmse()
    else:
        estimates = observation.single_tap()
        tried &= to_host(layout.data_mean(estimates.packed_variances).max(axis=(1, 2, 3))) * needed_sinr <= 1
        if not tried.any():
            return solved
        estimates = estimates[tried]
    solved[tried] = decoder[tried].attempt(estimates, log_map=layout.on_subcarriers)
    return solved


class SoftTurboReceiver(BandedReceiver):
    kind: ClassVar[str] = "soft-turbo"

    iterations: Iterations = 20
    """OTFS converges more slowly than OFDM, so five iterations would lower its gain by up to 0.7 dB."""

    def _check(self, transmitter: Transmitter, receive: int, spread: Spread) -> None:
        super()._check(transmitter, receive, spread)
        transmitter.coding.require_llrs('"soft-turbo"', "kind")

    def _iterate(self, observation: BatchObservation, decoder: BatchDecoder, exact: bool) -> None:
        """Run the turbo loop. Its first filter may need to be `exact`, since it has no priors to cancel interference.

        So may the later ones under a short prefix, whose inter-block interference is far from white.
        """
        estimates = observation.lmmse(exact=exact)
        exact = exact and observation.response.isi_rows > 0
        is_uncoded = decoder.rate == 1
        is_one_ofdm_layer = observation.layout.on_subcarriers and observation.layout.layers == 1
        most = min(self.iterations, _MOST_UNCODED_OFDM) if is_uncoded and is_one_ofdm_layer else self.iterations
        decided = None
        for iteration in range(1, most + 1):
            done = decoder.decode(estimates, iterative=True, log_map=observation.needs_log_map)
            if is_uncoded:  # Without a code to check, a frame is done when its decisions stop changing.
                before, decided = decided, from_user(decoder.hard_symbols().values).reshape(len(done), -1)
                done = done if before is None else to_host((decided == before).all(axis=1))
                decided = decided[~done]
            elif iteration >= _LEAST_ITERATIONS:
                done |= decoder.bit_error_rates() > _EARLY_TERMINATION_BER
            if done.all() or iteration == most:
                break
            decoder = decoder[~done]
            observation = observation[~done].refined(decoder)
            estimates = observation.lmmse(decoder.extrinsic_symbols(), exact=exact)

    def receive_batch(self, observation: BatchObservation, decoder: BatchDecoder) -> None:
        """Decode easy frames behind a cheap filter, and run the turbo loop on the rest.

        The loop does not recover from a poor first filter. So that is exact for one iteration, or under strong ICI.
        """
        exact = np.full(len(observation), self.iterations == 1)
        solved = np.zeros(len(observation), bool)
        if observation.layout.on_subcarriers:
            interference = far_interference(observation)
            exact |= interference > _HARMLESS_ICI * observation.noise
            if exact.any():
                solved[exact] = _solved_cheaply(observation[exact], decoder[exact], interference[exact])
        elif observation.layout.footprint.subcarrier is False:
            solved = _solved_cheaply(observation, decoder)
        for is_exact in False, True:
            if (frames := ~solved & (exact == is_exact)).any():
                self._iterate(observation[frames], decoder[frames], is_exact)
