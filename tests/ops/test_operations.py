"""Each operation's kernel against its plain statement, on seeded random batches of many shapes."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import otfs_link as ol
from otfs_jit import aligned
from otfs_link import ops
from otfs_link.ops.amplifier import distort, gain_table
from otfs_link.ops.arrays import (
    blank,
    combine,
    count_differences,
    multiply,
    pack,
    pack_real,
    packed_shape,
    pick,
    powers,
    row_energies,
    unpack,
)
from otfs_link.ops.channel import taps
from otfs_link.ops.channel.convolution import convolve, convolve_adjoint
from otfs_link.ops.channel.correlation import correlate
from otfs_link.ops.channel.distance import error_energies
from otfs_link.ops.channel.expansion import cheapest_form, expand
from otfs_link.ops.channel.response import ici_beyond, lag_correlations
from otfs_link.ops.channel.taps import impulse_responses
from otfs_link.ops.demapper import Soft, demap, posterior_moments
from otfs_link.ops.extrinsic import extrinsic_parts
from otfs_link.ops.fft.columns import fft_columns
from otfs_link.ops.fft.rows import fft_rows, row_plan
from otfs_link.ops.geometry import cut_blocks
from otfs_link.ops.lmmse.filters import filter_exactly, filter_in_frequency, mutual_information
from otfs_link.ops.lmmse.iterative.gradients import CgPlan, conjugate_gradients, static_information
from otfs_link.ops.mapper import decide, map_bits
from otfs_link.ops.message_passing import Edges, pass_messages
from otfs_link.ops.phasors import phasors, rotate
from otfs_link.ops.pulses import RootRaisedCosine
from otfs_link.ops.quantiser import quantise
from otfs_link.ops.rake import RakeState, SweepOptions, keep_errors, rake_sweep, through_combiner
from otfs_link.ops.single_tap import StaticChannel, equalise_blocks, equalise_subcarriers
from otfs_link.ops.streams import random_bits, random_words, unit_noise
from otfs_link.phy.channel.paths import Stacked
from otfs_link.phy.channel.propagation.responses import paths_response
from otfs_link.phy.channel.taps import tap_weights
from otfs_link.phy.modulation.constellation import constellation_of
from otfs_link.phy.waveform.kinds import as_waveform
from otfs_link.phy.waveform.layout import layout_for
from tests.helpers import gaussian

FRAMES = 3
GUARDS = ["otfs", "cp-otfs", "rcp-otfs", "rzp-otfs", {"kind": "afdm", "span": "block", "c1": 0.0123}]


def close(found, expected, tolerance=2e-5):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=1e-30))


class Case:
    """A random batch: its layout, its channels and its signals. A case's number picks its guard and its kind."""

    def __init__(self, number, waveform=None, antennas=None, blocks=None):
        self.rng = rng = np.random.default_rng(number)
        self.blocks = blocks or int(rng.choice([1, 3, 7, 16, 18]))
        last_tap = 5 if number % 3 == 2 else 3
        self.grid = ol.Grid(int(rng.integers(11, 15)), self.blocks, guard=3, last_tap=last_tap)
        self.receive, self.layers = antennas or [(1, 1), (2, 1), (2, 2)][rng.integers(3)]
        self.layout = layout_for(as_waveform(waveform or GUARDS[number % 5]), self.grid, self.layers)
        count = 20 if number % 2 else 3  # Many paths take polynomials, and few a term each.
        delays = rng.uniform(0, last_tap, count) if number % 2 else np.array([0.0, 2, last_tap])
        gains = gaussian(rng, FRAMES, count, self.receive, self.layers) / count**0.5
        self.paths = Stacked(gains, delays, rng.uniform(-0.2, 0.2, (FRAMES, count)) * self.blocks)
        self.response = paths_response(self.paths, self.layout.geometry, last_tap, 0.2 * self.blocks)
        self.sent = gaussian(rng, FRAMES, self.layers, self.layout.rows, self.blocks)
        self.received = gaussian(rng, FRAMES, self.receive, self.layout.geometry.rows, self.blocks)
        self.received[:, :, self.grid.delay_bins :, :-1] = 0
        self.noise = rng.uniform(0.05, 0.2, FRAMES).astype(np.float32)

    def unpack(self, packed):
        return unpack(packed, self.blocks)

    def reals(self, *shape):
        return self.rng.uniform(0.1, 1, (FRAMES, *shape, self.blocks))


@pytest.fixture(params=range(30))
def case(request):
    return Case(request.param)


def test_every_operation_is_tested_here():
    files = Path(ops.__file__).parent.rglob("*.py")
    names = {name for file in files for name in re.findall(r"@Operation\ndef (\w+)", file.read_text())}
    source = Path(__file__).read_text()
    assert len(names) > 20
    assert [name for name in names if f"{name}.plain(" not in source] == []


def test_packing(case):
    shape = case.sent.shape
    assert pack(case.sent).shape == packed_shape(shape)
    assert pack.plain(case.sent).shape == packed_shape.plain(shape)
    close(case.unpack(pack(case.sent)), pack.plain(case.sent))
    close(case.unpack(blank(shape)), blank.plain(shape))


def test_arithmetic(case):
    x, y, a, b = case.sent, gaussian(case.rng, *case.sent[:1].shape), case.reals(1, 1), case.reals(case.layers, 1)
    close(case.unpack(combine(pack(x), pack_real(a), pack(y), pack_real(b))), combine.plain(x, a, y, b))
    close(row_energies(pack(x), pack(y)), row_energies.plain(x, y))
    close(powers(pack(x))[..., : case.blocks], powers.plain(x))
    close(case.unpack(rotate(pack(x), 9 * a[:, 0])), rotate.plain(x, 9 * a[:, 0]))
    for factors in y[:, 0], x[:, 0, :1]:
        close(case.unpack(multiply(pack(x), pack(factors))), multiply.plain(x, factors))
    bits = case.rng.integers(0, 2, (2, FRAMES, 101), np.int8)
    assert (count_differences(*bits) == count_differences.plain(*bits)).all()
    offsets = case.rng.integers(-20, 101, (9, 2), np.int32)
    assert (pick(bits, offsets) == pick.plain(bits, offsets)).all()


def test_cutting_a_signal_into_blocks(case):
    serial = gaussian(case.rng, FRAMES, 2, case.layout.guard.samples).astype(np.complex64)
    for rows in (0, None), (-3, 0):
        found = cut_blocks(serial, case.layout.geometry, *rows)
        close(case.unpack(found), cut_blocks.plain(serial, case.layout.geometry, *rows))


def test_noise_and_phasors(case):
    keys, shape = case.rng.integers(-(2**63), 2**63, FRAMES), (2, 11, case.blocks)
    assert (random_words(keys, 5, 2**40) == random_words.plain(keys, 5, 2**40)).all()
    assert (random_bits(keys, 7 * case.blocks) == random_bits.plain(keys, 7 * case.blocks)).all()
    close(case.unpack(unit_noise(keys, shape)), unit_noise.plain(keys, shape))
    angles = case.rng.uniform(-20, 20, (FRAMES, 37)).astype(np.float32)
    close(phasors(angles), phasors.plain(angles))


@pytest.mark.parametrize("options", list(itertools.product([False, True], repeat=2)))
def test_the_column_fft(case, options):
    close(case.unpack(fft_columns(pack(case.sent), 12, *options)), fft_columns.plain(case.sent, 12, *options))


@pytest.mark.parametrize(("length", "hadamard"), [(1, False), (14, False), (48, False), (128, False), (32, True)])
@pytest.mark.parametrize("inverse", [False, True])
def test_the_row_fft(length, hadamard, inverse):
    signal, plan = gaussian(np.random.default_rng(length), FRAMES, 1, 5, length), row_plan(length, hadamard)
    close(unpack(fft_rows(pack(signal), plan, inverse), length), fft_rows.plain(signal, plan, inverse))


@pytest.mark.parametrize("kind", [(2,), (4,), (8,), (64,), (8, "psk"), (64, "nu-qam", 0.5)], ids=str)
def test_the_mapper_and_the_demapper(kind):
    case = Case(kind[0])
    points = constellation_of(*kind)
    estimates, variances = case.sent, case.reals(case.layers, case.layout.rows) / kind[0] ** 0.5
    given = pack(estimates), pack_real(variances), points
    priors = case.rng.integers(-60, 60, packed_shape(estimates.shape, points.bits), np.int8)
    plain_priors = priors[..., : case.blocks]
    close(case.unpack(map_bits(priors, points)), map_bits.plain(plain_priors, points))
    close(case.unpack(decide(given[0], points)), decide.plain(estimates, points))
    for packed, plain in (None, None), (priors, plain_priors):
        steps = demap(*given, packed)[..., : case.blocks].astype(int) - demap.plain(estimates, variances, points, plain)
        assert np.abs(steps).max() <= 1
        assert np.count_nonzero(steps) <= 1 + steps.size // 200  # Only those on a rounding edge may differ.
    means, spreads = posterior_moments(*given, priors)
    expected = posterior_moments.plain(estimates, variances, points, plain_priors)
    close(case.unpack(means), expected.values, 1e-4)
    close(spreads[..., : case.blocks], expected.variances, 1e-4)


def test_the_terms_of_paths(case):
    gains, dopplers = case.paths.gains.reshape(*case.paths.dopplers.shape, -1), case.paths.dopplers / 100
    distinct, groups = np.unique(case.paths.delays.round(case.rng.integers(2)), return_inverse=True)
    geometry = case.layout.geometry
    form = cheapest_form(tap_weights(distinct, case.grid.reach, case.grid), groups, geometry.rows, dopplers.max())
    (basis, b), (plain_basis, plain_b) = (
        expand(gains, dopplers, form, geometry),
        expand.plain(gains, dopplers, form, geometry),
    )
    close(basis.a, plain_basis.a)
    close(case.unpack(b), plain_b)


def test_the_channel(case):
    response = case.response
    close(case.unpack(response.apply(pack(case.sent))), convolve.plain(case.sent, response))
    found = response.residual(pack(case.received), pack(case.sent[:1]))
    close(case.unpack(found), convolve.plain(case.sent[:1], response, received=case.received))
    preceding = gaussian(case.rng, FRAMES, case.layers, response.delays[-1], case.blocks)
    close(case.unpack(response.apply(pack(case.sent), pack(preceding))), convolve.plain(case.sent, response, preceding))


def test_the_correlation(case):
    geometry = case.layout.geometry
    lead = 0 if geometry.preceded_by == "nothing" else 3
    given = geometry, lead, 4, np.array([0, 2, 7, lead + case.layout.rows])
    found = correlate(pack(case.sent), pack(case.received), *given)
    close(case.unpack(found), correlate.plain(case.sent, case.received, *given))


def test_the_extrinsic_parts_of_soft_symbols(case):
    noise = case.reals(case.layers, case.layout.rows)
    posterior = Soft(case.sent, noise * case.reals(1, 1))
    observed = Soft(case.sent + gaussian(case.rng, *case.sent.shape) * noise, noise)
    mask = 1.0 * (case.rng.random(noise.shape[2:]) < 0.8)
    found = extrinsic_parts(*(Soft(pack(x), pack_real(v)) for x, v in (posterior, observed)), pack_real(mask))
    close(case.unpack(found), extrinsic_parts.plain(posterior, observed, mask), 1e-4)


def test_a_long_channel_which_takes_ffts():
    rng = np.random.default_rng(0)
    geometry = layout_for(as_waveform("cp-otfs"), ol.Grid(300, 5, guard=60)).geometry
    paths = Stacked(gaussian(rng, 2, 200, 1, 1), rng.uniform(0, 60, 200), rng.uniform(-0.5, 0.5, (2, 200)))
    response, sent = paths_response(paths, geometry, 60, 0.5), gaussian(rng, 2, 1, 300, 5)
    close(unpack(response.apply(pack(sent)), 5), convolve.plain(sent, response))


def test_the_sums_over_a_channel(case):
    response = case.response
    terms = response.basis.columns.size
    close(taps._tap_energies(response), taps._tap_energies.plain(response))
    weights = gaussian(case.rng, FRAMES, 2, terms).astype(np.complex64)
    close(case.unpack(impulse_responses(response, weights)), impulse_responses.plain(response, weights))
    covariance = gaussian(case.rng, FRAMES, terms, terms).astype(np.complex64)
    close(case.unpack(lag_correlations(response, covariance)), lag_correlations.plain(response, covariance))
    ici, band = 9 * case.received[:, :, : response.rows], case.unpack(response.band(2))
    close(ici_beyond(pack(ici), pack(band))[..., : case.blocks], ici_beyond.plain(ici, band))
    other = paths_response(
        Stacked(3 * case.paths.gains[:, :2], np.array([1.0, 2]), case.paths.dopplers[:, :2]), response.geometry, 3, 4
    )
    close(error_energies(other, response), error_energies.plain(other, response))


@pytest.mark.parametrize("number", range(8))
def test_the_single_taps(number):
    case = Case(number, "ofdm", (1, 1))
    response, size, regularisers = case.response, case.grid.delay_bins, case.reals(1, 1)
    given = response.mean_taps[:, 0, 0], response.lags
    channel = StaticChannel(*given, pack_real(regularisers) + 1e-9, case.noise, 0.7)
    plain = StaticChannel(*map(case.unpack, given), regularisers, case.noise, 0.7)
    samples, *by_block = equalise_blocks(pack(case.received), channel, size, size - 2)
    expected = equalise_blocks.plain(case.received, plain, size, size - 2)
    close(case.unpack(samples), expected[0])
    close(np.array(by_block)[..., : case.blocks], expected[1:])

    case = Case(number, "ofdm", (2, 1))
    variances = case.reals(1, case.grid.delay_bins)
    for packed, known in (None, None), (Soft(pack(case.sent), pack_real(variances)), Soft(case.sent, variances)):
        found = equalise_subcarriers(pack(case.received), case.response, case.noise, 0.5, packed)
        expected = equalise_subcarriers.plain(case.received, case.response, case.noise, 0.5, known)
        close(case.unpack(found.values), expected.values, 1e-4)
        close(found.variances[..., : case.blocks], expected.variances, 1e-4)


@pytest.mark.parametrize("number", range(12))
def test_the_rake(number):
    case = Case(number, "otfs")
    case = Case(number, "otsm") if case.blocks == 16 and number % 2 else case
    response, fft, points = case.response, case.layout.transform, constellation_of(16)
    dy = np.pad(case.received, [(0, 0), (0, 0), (0, response.isi_rows), (0, 0)])
    plain = RakeState(case.sent.copy(), dy.copy(), np.zeros_like(case.sent))
    state = RakeState(*map(pack, plain))
    given = (
        np.array([True, False, True]),
        response,
        fft,
        points,
        SweepOptions(0.9, [1.0, 0.5][number % 2], number % 4 > 0),
    )
    rake_sweep(state, *given)
    rake_sweep.plain(plain, *given)
    for found, expected in zip(state, plain, strict=True):
        close(case.unpack(found), expected, 1e-4)
    residuals = case.rng.random(dy.shape[:3])
    for stride in 1, 3:
        given = residuals, response, case.layout.rows, stride
        close(through_combiner(*given), through_combiner.plain(*given), 1e-4)
    decided = np.where(case.rng.random(case.sent.shape) < 0.5, case.sent, case.sent.conj())
    uniforms = case.rng.random((*case.sent.shape, 2)).view(complex)[..., 0]
    given = np.array([0, 5, 1e6]), number % 2 == 0
    found = keep_errors(pack(decided), pack(case.sent), pack(uniforms), *given)
    close(case.unpack(found), keep_errors.plain(decided, case.sent, uniforms, *given))


def dense_matrices(case):
    """Each frame's channel, from all sent samples to all received ones."""
    units = np.eye(case.sent[0].size, dtype=complex).reshape(-1, 1, *case.sent.shape[1:])
    return np.stack([convolve.plain(unit, case.response).reshape(FRAMES, -1) for unit in units], axis=-1)


def block_loading(case):
    loading = case.reals(case.layers, 1).astype(np.float32)
    return loading[..., :1] + 0 * loading if case.layout.geometry.preceded_by == "previous" else loading


def test_the_lmmse_filter(case):
    response, rows, noise, loading = case.response, case.layout.rows, case.noise.astype(float), block_loading(case)
    values, mmse = filter_exactly(pack(case.received), response, rows, pack_real(loading), noise, True, False)
    expected = filter_exactly.plain(case.received, response, rows, loading, noise, True, False)
    close(case.unpack(values), expected.values, 1e-3)
    close(mmse[..., : case.blocks], expected.mmse, 1e-3)
    if response.geometry.preceded_by != "previous":  # There the kernel's windows leave the determinant approximate.
        close(mutual_information(response, rows, noise), mutual_information.plain(response, rows, noise), 1e-4)


@pytest.mark.parametrize("number", [number for number in range(15) if number % 3 < 2])
def test_the_filters_statements_solve_the_dense_equations(number):
    case = Case(number)
    response, rows, noise, loading = case.response, case.layout.rows, case.noise.astype(float), block_loading(case)
    g, diagonal = dense_matrices(case), np.broadcast_to(loading, case.sent.shape).reshape(FRAMES, -1)
    gram, unit = g.conj().swapaxes(1, 2) @ g, np.eye(diagonal.shape[1])
    inverse = np.linalg.inv(gram + diagonal[:, None] * unit)
    matched = g.conj().swapaxes(1, 2) @ case.received.reshape(FRAMES, -1, 1)
    close(convolve_adjoint.plain(case.received, response, rows).ravel(), matched.ravel())
    values, mmse = filter_exactly.plain(case.received, response, rows, loading, noise, True, False)
    close(values.ravel(), (inverse @ matched).ravel())
    close(mmse.ravel(), (diagonal * np.diagonal(inverse, 0, 1, 2).real).ravel())
    bits = np.linalg.slogdet(unit + gram / noise[:, None, None])[1] / np.log(2)
    close(mutual_information.plain(response, rows, noise), bits)


@pytest.mark.parametrize("waveform", GUARDS, ids=str)
@pytest.mark.parametrize("antennas", [(1, 1), (2, 2)])
def test_conjugate_gradients_and_the_static_channel(waveform, antennas, monkeypatch):
    """The kernels take longer FFTs, and so other frequencies."""
    rng = np.random.default_rng(0)
    layout = layout_for(as_waveform(waveform), ol.Grid(128, 3, guard=8), antennas[1])
    paths = Stacked(gaussian(rng, FRAMES, 9, *antennas) / 3, np.arange(9.0), rng.uniform(-0.1, 0.1, (FRAMES, 9)))
    response, noise = paths_response(paths, layout.geometry, 8, 0.1), np.array([0.1, 0.2, 0.3])
    received = gaussian(rng, FRAMES, antennas[0], layout.geometry.rows, 3)
    received[:, :, 128:, :-1] = 0
    loading = (noise.reshape(-1, 1, 1, 1) * np.ones((antennas[1], 1, 3))).astype(np.float32)
    plan = CgPlan(np.full(FRAMES, 4), np.full(FRAMES, 1e-9), np.full(FRAMES, 10))
    exact = filter_exactly.plain(received, response, layout.rows, loading, noise, True, False)
    found = conjugate_gradients(pack(received), response, layout.rows, pack_real(loading), plan)
    monkeypatch.setattr("otfs_link.ops.lmmse.iterative.gradients.convolve", convolve.plain)
    expected = conjugate_gradients.plain(received, response, layout.rows, loading, plan)
    assert found[0].all() and expected[0].all()
    close(unpack(found[1], 3), exact.values, 1e-3)
    close(expected[1], exact.values, 1e-3)
    close(found[2][..., :3], expected[2], 1e-2)
    given = response, layout.rows, noise, plan.orders
    close(static_information(*given), static_information.plain(*given), 1e-2)


@pytest.mark.parametrize("number", range(6))
def test_the_filter_on_subcarriers(number):
    case = Case(number, "ofdm")
    band, size = case.response.band(number % 3), case.grid.delay_bins
    weights, loading = case.reals(case.receive, size), case.reals(case.layers, size)
    values, mmse = filter_in_frequency(pack(case.received), band, case.response, pack_real(weights), pack_real(loading))
    expected = filter_in_frequency.plain(case.received, case.unpack(band), case.response, weights, loading)
    close(case.unpack(values), expected.values, 1e-4)
    close(mmse[..., : case.blocks], expected.mmse, 1e-4)


@pytest.mark.parametrize("order", [2, 4, 8, 16])
def test_message_passing(order):
    rng = np.random.default_rng(order)
    edges = Edges(np.array([0, 0, 1, 2]), np.array([0, 4, 1, 17]), (gaussian(rng, 8, 4) / 2).astype(np.complex64))
    given = gaussian(rng, 8, 18), edges, rng.uniform(0.1, 0.3, 8), 6, constellation_of(order), 0.6
    for _, found, expected in zip(range(3), pass_messages(*given), pass_messages.plain(*given), strict=False):
        close(found[0], expected[0], 1e-3)
        close(found[1], expected[1], 1e-3)
        assert found[2] == pytest.approx(expected[2], abs=1.5 / 108)


@pytest.mark.parametrize(("samples", "rolloff"), [(1, 0), (100, 0), (1000, 0.3)])
def test_the_radios(samples, rolloff):
    rng = np.random.default_rng(samples)
    given = gaussian(rng, 2, 3, samples).astype(np.complex64), 0.7, gain_table(np.tanh), RootRaisedCosine(rolloff)
    close(distort(*given), distort.plain(*given), 1e-3)
    given = aligned(rng.standard_normal((3, samples))), np.array([0.25, 0.5, 2]), 8
    for found, expected in zip(quantise(*given), quantise.plain(*given), strict=True):
        close(found, expected)
