"""The one filter of all waveforms and antennas, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_link as ol
from otfs_link.ops.lmmse.filters import mutual_information
from otfs_link.phy.channel.propagation.responses import response_of
from tests.helpers import WAVEFORMS, dense_channel, gaussian

pytestmark = pytest.mark.filterwarnings("ignore:the sinc tails")


class Case:
    """y = h x + noise, over the samples that a receiver keeps."""

    def __init__(self, waveform, rows, bins, noise, antennas=(1, 1), kind="lmmse", fractional=None, seed=0):
        rng, (receive, transmit), guard = np.random.default_rng(seed), antennas, 4
        sizes = {"delay_bins": rows, "doppler_bins": bins, "guard": guard, "interpolation": fractional or "all-pass"}
        frame, grid = sizes | {"qam": 4}, ol.Grid(**sizes)
        receiver = kind if isinstance(kind, ol.Receiver) else {"kind": kind, "waveform": waveform}
        self.link = ol.Link(frame, receiver=receiver, antennas={"transmit": transmit, "receive": receive})
        delays = rng.uniform(1, 3, 5) if fractional else rng.integers(guard + 1, size=5)
        gains, dopplers = gaussian(rng, 5, receive, transmit) / np.sqrt(5), rng.uniform(-0.13, 0.13, 5) * bins
        self.paths, samples = ol.Paths(gains, delays, dopplers), self.link.samples
        count = self.link.capacity // 2 // transmit
        modulator = ol.modulate(np.eye(count).reshape(count, -1, bins), grid, waveform).T / np.sqrt(transmit)
        q = np.arange(samples)
        kept = {samples: q % (rows + guard) >= guard, rows * bins + guard: q >= guard * (waveform != "rzp-otfs")}
        kept = q >= 0 if samples == rows * bins else kept[samples]

        def pair(r, t):
            return (dense_channel(ol.Paths(gains[:, r, t], delays, dopplers), grid, samples) @ modulator)[kept]

        self.h = np.block([[pair(r, t) for t in range(transmit)] for r in range(receive)])
        sent = self.link.transmit(rng.integers(2, size=self.link.information_bits))
        self.received = ol.propagate(sent, self.paths, grid)
        self.received += np.sqrt(noise) * gaussian(rng, *self.received.shape)
        self.y, self.noise = self.received[..., kept].ravel(), noise

    def check(self, tolerance=1e-3):
        inverse = np.linalg.inv(self.h.conj().T @ self.h + self.noise * np.eye(self.h.shape[1]))
        found = self.link.receive(self.received, self.noise, self.paths)
        biased = (found.estimates / (1 + found.variances)).ravel()
        np.testing.assert_allclose(biased, inverse @ self.h.conj().T @ self.y, atol=tolerance)
        stated = found.variances / (1 + found.variances)
        true = self.noise * np.diag(inverse).real.reshape(stated.shape)
        waveform = self.link.waveform
        if waveform.kind in ("afdm", "ocdm"):  # a chirp spreads over its whole span
            true = true.mean(axis=-2 if waveform.span == "block" else (-2, -1), keepdims=True)
        elif waveform.kind not in ("ofdm", "dft-s-ofdm"):  # a symbol spreads along its row
            true = true.mean(axis=-1, keepdims=True)
        if waveform.kind == "ofdm":  # each subcarrier's is from the ICI of at most 8 neighbours on each side
            np.testing.assert_allclose(stated, true, rtol=0.02 if stated.shape[-2] > 17 else 0.1)
            assert stated.mean() == pytest.approx(true.mean(), rel=1e-3)
        else:
            np.testing.assert_allclose(stated, np.broadcast_to(true, stated.shape), rtol=1e-3)
        layout = self.link._chain.layout
        bits = mutual_information(
            response_of(self.paths, layout.geometry, 4, np.ones(1)), layout.rows, np.array([self.noise])
        )
        assert bits[0] == pytest.approx(-np.linalg.slogdet(self.noise * inverse)[1] / np.log(2), rel=1e-3)


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=str)
def test_lmmse_and_capacity_equal_a_dense_solve(waveform):
    sizes = [(18, 14), (21, 4), (300, 2), (6, 32)]
    for seed, ((rows, bins), fractional) in enumerate(zip(sizes, [None, None, "cut-sinc", "all-pass"], strict=True)):
        if (waveform, bins) != ("otsm", 14) and (waveform, rows) != (WAVEFORMS[-1], 21):
            Case(waveform, rows, bins, [0.1, 0.01][seed % 2], fractional=fractional, seed=seed).check()


@pytest.mark.parametrize("waveform", WAVEFORMS[:9])
@pytest.mark.parametrize("antennas", [(2, 2), (3, 1), (1, 2)], ids=str)
def test_so_they_do_with_several_antennas(waveform, antennas):
    Case(waveform, 22, 4, 0.03, antennas, fractional="all-pass" if antennas == (2, 2) else None).check()


@given(st.integers(7, 30), st.integers(1, 18), st.sampled_from([1.0, 1e-2, 1e-7]), st.sampled_from(["otfs", "cp-otfs"]))
def test_so_they_do_at_any_size_and_snr(rows, bins, noise, waveform):
    if bins > 1 or waveform == "otfs":
        Case(waveform, rows, bins, noise, seed=rows * bins).check(1e-3 if waveform == "otfs" or noise > 1e-7 else 0.05)


class WithPriors(ol.Receiver):
    def receive(self, observation, decoder):
        shape = observation.lmmse().estimates.shape
        decoder.decode(*observation.lmmse(0.5 * gaussian(np.random.default_rng(1), *shape), variance=0.3))


@pytest.mark.parametrize("waveform", ["otfs", "cp-otfs", "rzp-otfs", "dft-s-ofdm", "afdm"])
def test_priors_give_the_extrinsic_estimate(waveform):
    case = Case(waveform, 40, 4, 0.05, kind=WithPriors(waveform=waveform))
    found = case.link.receive(case.received, 0.05, case.paths)
    h, means = case.h, 0.5 * gaussian(np.random.default_rng(1), *found.estimates.shape).ravel()
    change = np.linalg.solve(h.conj().T @ h + 0.05 / 0.3 * np.eye(means.size), h.conj().T @ (case.y - h @ means))
    gains = 0.3 / (0.3 + found.variances.ravel())
    exact = waveform == "otfs"  # the others are filtered in short windows
    error = np.linalg.norm((found.estimates.ravel() - means) * gains - change) / np.linalg.norm(change)
    assert error < (1e-5 if exact else 0.02)
