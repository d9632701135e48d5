"""The estimator against dense matrices and closed forms."""

import numpy as np
import pytest
from scipy.special import j0

import otfs_link as ol
from otfs_link.ops.arrays import pack
from otfs_link.ops.channel.distance import error_energies
from otfs_link.ops.demapper import posterior_moments
from otfs_link.phy.channel.propagation.responses import response_of
from otfs_link.phy.estimation.data_aided import DataPilots, extrinsic_means
from otfs_link.phy.estimation.estimator import estimator_for
from otfs_link.phy.estimation.fit import ChannelPrior
from otfs_link.phy.modulation.constellation import constellation_of
from otfs_link.phy.sync.delay_profile import learn_components
from otfs_link.phy.waveform.symbols import Symbols, as_symbols
from tests.helpers import SIGMAS, WAVEFORMS, gaussian, planes_of, values_of

FRAME = {"delay_bins": 128, "doppler_bins": 16, "guard": 15, "qam": 4}
SPREAD = ol.Spread(7, 2.0)
DELAYS, POWERS = np.array([2.3, 3.1, 5.6]), np.array([0.6, 0.3, 0.1])


def link_of(frame=FRAME, spread=SPREAD, antennas=None, **keys):
    return ol.Link(frame, receiver={"kind": "lmmse", "csi": "data-aided"} | keys, spread=spread, antennas=antennas)


def rich_paths(rng, doppler=SPREAD.max_doppler_bins, antennas=()):
    """Sixteen paths for each echo, as whole taps 0 to 7."""
    weights = np.repeat(np.sinc(np.arange(8) - DELAYS[:, None]) * np.sqrt(POWERS / 16)[:, None], 16, axis=0)
    gains = np.einsum("pl,p...->pl...", weights, gaussian(rng, 48, *antennas)).reshape(-1, *antennas)
    return ol.Paths(gains, np.tile(np.arange(8), 48), np.repeat(doppler * np.cos(np.pi * rng.random(48)), 8))


def sent_frame(rng, link):
    return link.transmit(rng.integers(2, size=link.information_bits))


def pilots_alone(link):
    """Opposite bits make opposite 4-QAM symbols."""
    return link.transmit(np.outer([0, 1], np.ones(link.information_bits))).mean(axis=0)


def squared_error(estimate, paths, link):
    responses = (response_of(each, link._chain.layout.geometry, 7, np.ones(1)) for each in (estimate, paths))
    return error_energies(*responses)[0, 0]


def dense_lmmse_error(link, noise):
    """The mean error of the LMMSE estimate from the `heard` places, for a frame whose data are zero."""
    layout, grid = link._chain.layout, link.grid
    in_place = layout.waveform.from_blocks if layout.on_grid else np.asarray
    pilots = layout.guard.add(
        layout.waveform.to_blocks(layout.pilots.values[0]) if layout.on_grid else layout.pilots.values[0]
    )
    coarse = np.linspace(0, link.samples, 40)
    rate = 2 * np.pi * link.spread.max_doppler_bins / grid.samples
    powers, vectors = np.linalg.eigh(j0(rate * np.subtract.outer(coarse, coarse)))
    kept = powers > 1e-9
    functions = (
        j0(rate * np.subtract.outer(np.arange(link.samples), coarse)) @ vectors[:, kept] / powers[kept] ** 0.5
    ).T
    shapes = np.sinc(np.arange(8) - DELAYS[:, None]) * np.sqrt(POWERS)[:, None]
    components = [np.convolve(pilots, shape)[: link.samples] * function for shape in shapes for function in functions]
    a = np.array(
        [in_place(layout.guard.geometry.gather(echo)[: grid.delay_bins])[layout.pilots.mask] for echo in components]
    ).T
    errors = np.linalg.inv(np.eye(a.shape[1]) + a.conj().T @ a / noise)
    return np.trace(np.kron(shapes @ shapes.T, functions @ functions.T / link.samples) @ errors).real


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm", "ocdm"])
def test_the_pilots_estimate_is_within_a_decibel_of_lmmse_with_known_statistics(waveform):
    link, rng, noise = link_of(FRAME | {"interpolation": "cut-sinc"}, waveform=waveform), np.random.default_rng(0), 0.1
    pilots = pilots_alone(link)
    errors, found = [], []
    for _ in range(200):
        paths = rich_paths(rng)
        received = ol.propagate(pilots, paths, link.grid) + noise**0.5 * gaussian(rng, link.samples)
        found.append(ol.estimate_channel(received, link))
        errors.append(squared_error(found[-1].channel, paths, link))
    assert -0.3 < 10 * np.log10(np.mean(errors) / dense_lmmse_error(link, noise)) < 1
    assert np.mean([each.error_variance for each in found]) == pytest.approx(np.mean(errors), rel=0.15)


@pytest.mark.parametrize(
    "keys",
    [
        *({"waveform": each} for each in WAVEFORMS),
        {"waveform": "ofdm", "pilots": "dmrs", "dmrs_symbols": range(0, 16, 3)},
    ],
    ids=str,
)
@pytest.mark.parametrize("transmit", [1, 2])
def test_every_waveforms_pilots_give_the_channel_and_the_noise(keys, transmit):
    frame, rng, noise = FRAME | {"delay_bins": 256, "guard": 24}, np.random.default_rng(1), 0.01
    spread = ol.Spread(0 if keys["waveform"] == WAVEFORMS[10] else 7, 0.6)  # that chirp leaves room for one tap
    link = link_of(frame, spread, {"transmit": transmit, "receive": 2}, **keys)
    paths = (
        rich_paths(rng, 0.6, (2, transmit)) if spread.last_tap else ol.Paths(gaussian(rng, 1, 2, transmit), [0], [0.5])
    )
    sent = sent_frame(rng, link)
    clean = ol.propagate(sent, paths, link.grid)
    found = ol.estimate_channel(1e-7 * (clean + noise**0.5 * gaussian(rng, 2, link.samples)), link)
    assert np.mean(np.abs(1e7 * ol.propagate(sent, found.channel, link.grid) - clean) ** 2) < noise / 2
    if link._chain.layout.pilots.pattern == "chirp":  # They would also hear what fractional Dopplers leak of the data.
        paths = ol.Paths(paths.gains, paths.delays, 0 * paths.dopplers)
    quiet = ol.propagate(pilots_alone(link), paths, link.grid) + noise**0.5 * gaussian(rng, 2, link.samples)
    found = ol.estimate_channel(1e-7 * quiet, link)
    assert 1e14 * found.noise_variance == pytest.approx(
        noise, rel=SIGMAS / np.sqrt(link._chain.layout.pilots.mask.sum())
    )


@pytest.mark.parametrize("waveform", [*WAVEFORMS[:10], WAVEFORMS[-1]], ids=str)
@pytest.mark.parametrize("energy", [None, 40])
def test_all_waveforms_spend_the_same_energy_on_pilots_and_count_their_places(waveform, energy):
    link = link_of(waveform=waveform, pilot_energy=energy)
    pilots = pilots_alone(link)
    assert np.sum(np.abs(link._chain.layout.guard.geometry.gather(pilots)) ** 2) == pytest.approx(
        (energy or 15) * 16, rel=1e-4
    )
    assert link.information_bits <= 2 * (link.grid.samples - link._chain.layout.pilots.mask.sum())


def test_a_loose_doppler_bound_costs_little():
    rng, errors = np.random.default_rng(2), np.zeros(2)
    links = link_of(spread=ol.Spread(7, 1.0)), link_of(spread=ol.Spread(7, 8.0))
    for _ in range(20):
        paths = rich_paths(rng, 1.0)
        received = ol.propagate(sent_frame(rng, links[0]), paths, links[0].grid) + 0.2 * gaussian(rng, 2048)
        found = (ol.estimate_channel(received, link).channel for link in links)
        errors += [squared_error(each, paths, links[0]) for each in found]
    assert errors[1] < 1.5 * errors[0]


@pytest.mark.parametrize("power", [1e2, 1e10])
def test_the_learnt_echoes_maximise_the_dense_likelihood(power):
    rng, taps = np.random.default_rng(3), np.arange(12)
    observations = rng.standard_normal((40, 3)) * np.sqrt(power * POWERS) @ np.sinc(taps - DELAYS[:, None])
    observations += rng.standard_normal(observations.shape)

    def likelihood(delays, powers):
        _, sizes, vectors = np.linalg.svd(np.sinc(taps - delays[:, None]) * np.sqrt(powers)[:, None])
        variances = 1 + np.pad(sizes**2, (0, taps.size - sizes.size))
        return -np.sum((observations @ vectors.T) ** 2 / variances + np.log(variances)) / 2

    found = learn_components(observations)
    assert likelihood(*found) > likelihood(DELAYS, power * POWERS) - (0 if power < 1e3 else 60)
    assert learn_components(rng.standard_normal((40, 12))).delays.size == 0


@pytest.mark.parametrize("antennas", [(1, 1), (2, 2)])
def test_a_fit_is_the_dense_lmmse_estimate_and_its_steps_raise_the_likelihood(antennas):
    basis = estimator_for(
        link_of(antennas={"transmit": antennas[1]}, frame=FRAME | {"guard": 23})._chain.layout, 2.0
    )._basis
    model, rng, (_, taps, size) = ChannelPrior(basis), np.random.default_rng(0), basis.shape
    a = 3 * rng.standard_normal((size + 2, size))
    true = np.sinc(np.arange(taps)[:, None] - DELAYS) * POWERS**0.5 @ gaussian(rng, *antennas, 3, size)
    y = true @ a.T + gaussian(rng, *antennas, taps, len(a))
    whole, columns = np.kron(np.eye(taps), a), y.reshape(-1, taps * len(a)).T
    prior, likelihoods = model.flat(np.ones(1)), []
    for _ in range(4):
        by_delay = model._shapes.T * prior.delays @ model._shapes
        covariance = np.kron(by_delay, (prior.bands @ model._bands).reshape(size, size))
        of_y = whole @ covariance @ whole.T + np.eye(len(whole))
        gains = covariance @ whole.T @ np.linalg.inv(of_y)
        fit = model.fit((y @ a)[None], (a.T @ a)[None], prior, prunes=False)
        np.testing.assert_allclose(fit.coefficients.ravel(), (gains @ columns).T.ravel(), atol=1e-7)
        errors = (covariance - gains @ whole @ covariance).reshape(taps, size, taps, size)
        np.testing.assert_allclose(fit.errors[0] @ fit.errors[0].T, np.einsum("lplq->pq", errors), atol=1e-7)
        assert fit.freedom.sum() == pytest.approx(np.trace(gains @ whole))
        likelihoods.append(
            -np.vdot(columns, np.linalg.solve(of_y, columns)).real - columns.shape[1] * np.linalg.slogdet(of_y)[1]
        )
        prior = fit.prior
    assert likelihoods[0] + 10 < likelihoods[1] < likelihoods[3]


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm"])
def test_the_datas_correlation_is_the_channels_adjoint(waveform):
    layout, rng = link_of(waveform=waveform)._chain.layout, np.random.default_rng(4)
    basis = estimator_for(layout, 2.0)._basis
    data, left = gaussian(rng, layout.rows, 16), gaussian(rng, 128, 16)
    found, _ = DataPilots(basis).equations(*(pack(each[None, None]) for each in (data, left)), *np.ones((2, 1, 16)))
    components = [layout.guard.geometry.gather(np.roll(layout.guard.add(data), tap)) for tap in range(8)]
    expected = np.einsum("lmn,mn,mnq->lq", np.conj(components), left, basis.in_blocks(np.arange(128)))
    assert np.linalg.norm(found[0, 0, 0] - expected) < 0.08 * np.linalg.norm(expected)


def test_soft_pilots_err_independently_of_their_own_noise():
    layout, rng = link_of(FRAME | {"delay_bins": 2048}, waveform="ofdm")._chain.layout, np.random.default_rng(5)
    symbols, variances = (
        rng.choice(ol.qam_points(16), (1, 1, *layout.data_shape)),
        rng.choice([0.05, 0.2], layout.data_shape),
    )
    noise = np.sqrt(variances) * gaussian(rng, *symbols.shape)
    observed = as_symbols("symbols", (symbols + noise)[0], variances, layout, 1)
    priors = np.zeros((1, 1, layout.rows, 4, 16), np.int8)
    posterior = Symbols(layout, *posterior_moments(*observed.soft, constellation_of(16), priors))

    def correlation(planes):
        means = values_of(layout, planes)
        return abs(np.vdot(means, noise)) / np.sqrt(np.sum(np.abs(means) ** 2 * variances))

    assert correlation(extrinsic_means(posterior, observed)) < SIGMAS < correlation(posterior.packed) / 5


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_a_refined_estimate_does_not_confirm_its_own_symbols(waveform):
    """A fit leaves less than the noise. What a detector gets must be the noise plus the error, as for new symbols."""
    link = link_of(FRAME | {"delay_bins": 32}, waveform=waveform)
    layout, rng, noise = link._chain.layout, np.random.default_rng(6), 0.01
    estimator, powers, errors = estimator_for(layout, 2.0), [], []
    for _ in range(60):
        truth = response_of(rich_paths(rng), layout.geometry, 7, np.ones(1))
        symbols = planes_of(layout, rng.choice(ol.qam_points(4), (1, 1, *layout.data_shape)))
        sent, sure = layout.sent_blocks(symbols), np.zeros((1, 1, layout.rows, 16), np.float32)
        received = truth.apply(sent) + pack(noise**0.5 * gaussian(rng, 1, 1, 32, 16))
        first = refined = estimator.from_pilots(received, truth.scale)
        for _ in range(2):
            means = extrinsic_means(Symbols(layout, symbols, sure), Symbols(layout, symbols, sure + 0.01))
            refined = estimator.refined(refined, received, means)
        left = refined.response.residual(received, sent)
        at_data = (
            values_of(layout, layout.from_blocks(each[:, :, : layout.rows])) for each in (left, left + refined.onsager)
        )
        powers.append([np.mean(np.abs(each) ** 2) for each in at_data])
        errors.append([error_energies(each.response, truth)[0, 0] for each in (first, refined)])
    (fitted, restored), (before, after) = np.mean(powers, axis=0), np.mean(errors, axis=0)
    assert after < 0.7 * before and fitted < noise
    assert restored == pytest.approx(noise + after, rel=SIGMAS / np.sqrt(60 * 272))


def test_an_estimates_paths_are_its_response():
    layout, rng = link_of(antennas={"transmit": 2}, frame=FRAME | {"guard": 23})._chain.layout, np.random.default_rng(7)
    estimator, truth = estimator_for(layout, 2.0), response_of(rich_paths(rng, antennas=(1, 2)), layout.geometry, 7)
    found = estimator.from_pilots(truth.apply(layout.packed_pilots), truth.scale)
    error, energy = error_energies(response_of(estimator.paths(found, 0), layout.geometry, 7), found.response)[0]
    assert error < 1e-5 * energy


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ol.estimate_channel(np.ones(9), link_of()), r"one frame, of shape \(2048,\)"),
        (lambda: ol.estimate_channel(np.full(2048, np.nan), link_of()), "received must be finite"),
        (lambda: ol.estimate_channel(np.ones(2048), ol.Link(FRAME)), "sends no pilots"),
        (lambda: ol.estimate_channel(np.ones(2048), ol.Grid(128, 16, 15)), "link must be the Link"),
        (lambda: link_of(waveform={"kind": "afdm", "c1": 0.1}), "receiver.waveform.*leaves none for data"),
        (lambda: link_of(FRAME | {"doppler_bins": 2048}, ol.Spread(7, 600)), "Dopplers up to 512 bins"),
        (lambda: link_of(FRAME | {"doppler_bins": 1024}, ol.Spread(15, 400), waveform="afdm"), "more than 2 GB"),
    ],
)
def test_what_cannot_be_estimated_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm"])
def test_silence_gives_no_channel(waveform):
    link = link_of(waveform=waveform)
    found = ol.estimate_channel(np.zeros(link.samples), link)
    assert not found.channel.gains.any() and found.noise_variance < 1e-20
