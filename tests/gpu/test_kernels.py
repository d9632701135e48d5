"""Each Triton kernel against its operation's plain statement, and the decoder against the CPU's integers."""

import os
import subprocess
import sys

import numpy as np
import pytest

from codes.decoder import Decoder, new_messages
from otfs_jit import running_on, to_device, to_host, zeros
from otfs_link.ops.arrays import packed_shape
from otfs_link.ops.channel.convolution import convolve, convolve_adjoint
from otfs_link.ops.demapper import demap, posterior_moments
from otfs_link.ops.devices import open_device
from otfs_link.ops.mapper import decide, map_bits
from otfs_link.ops.rake import RakeState, SweepOptions, rake_sweep
from otfs_link.ops.streams import unit_noise
from otfs_link.phy.channel.propagation.responses import paths_response
from otfs_link.phy.modulation.constellation import constellation_of
from tests.codes.test_decoder import CODES, FIXED_RULES, noisy
from tests.ops.test_operations import Case, close

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The interpreter's masked lanes overflow.


def put(values, dtype=np.complex64):
    return to_device(values.astype(dtype))


def response_on_device(case):
    return paths_response(case.paths, case.layout.geometry, case.grid.reach, 0.2 * case.blocks)


def test_the_noise(kernels):
    keys, shape = np.random.default_rng(0).integers(-(2**63), 2**63, 3), (2, 41, 14)
    with running_on(kernels):
        found = to_host(unit_noise(keys, shape))
    close(found, unit_noise.plain(keys, shape))


@pytest.mark.parametrize("number", range(10))
def test_the_channel_and_its_matched_filter(kernels, number):
    case = Case(number)
    with running_on(kernels):
        response = response_on_device(case)
        arrival = to_host(convolve(put(case.sent), response))
        residual = to_host(convolve(put(case.sent[:1]), response, received=put(case.received)))
        matched = to_host(convolve_adjoint(put(case.received), response, case.layout.rows))
    close(arrival, convolve.plain(case.sent, case.response))
    close(residual, convolve.plain(case.sent[:1], case.response, received=case.received))
    close(matched, convolve_adjoint.plain(case.received, case.response, case.layout.rows))


@pytest.mark.parametrize("kind", [(2,), (4,), (8,), (64,), (8, "psk"), (256, "nu-qam", 0.5)], ids=str)
def test_the_mapper_the_slicer_and_the_demapper(kernels, kind):
    case, points = Case(kind[0]), constellation_of(*kind)
    variances = case.reals(case.layers, case.layout.rows)[..., : [1, None][points.bits % 2]] / kind[0] ** 0.5
    priors = case.rng.integers(-60, 60, packed_shape.plain(case.sent.shape, points.bits), np.int8)
    with running_on(kernels):
        given, bits = (put(case.sent), put(variances, np.float32), points), to_device(priors)
        found = map_bits(bits, points), decide(given[0], points), *posterior_moments(*given, bits)
        llrs = [to_host(demap(*given, each)) for each in (None, bits)]
    given = case.sent, variances, points
    expected = map_bits.plain(priors, points), decide.plain(case.sent, points), *posterior_moments.plain(*given, priors)
    for one, other in zip(found, expected, strict=True):
        close(to_host(one), other, 1e-4)
    for own, each in zip(llrs, (None, priors), strict=True):
        steps = own.astype(int) - demap.plain(*given, each)
        assert np.abs(steps).max() <= 1
        assert np.count_nonzero(steps) <= 1 + steps.size // 200  # Only those on a rounding edge may differ.


@pytest.mark.parametrize(("number", "waveform"), [*((number, "otfs") for number in range(6)), (6, "otsm")])
def test_the_rake(kernels, number, waveform):
    case = Case(number, waveform, [None, (2, 2)][number == 3], blocks=[18, 7, 48, 14, 1, 16, 32][number])
    dy = np.pad(case.received, [(0, 0), (0, 0), (0, case.response.isi_rows), (0, 0)])
    plain = RakeState(case.sent.copy(), dy, np.zeros_like(case.sent))
    active = np.array([False, True, number < 2])
    given = (
        case.layout.transform,
        constellation_of([16, 8][number % 2]),
        SweepOptions(0.9, [1, 0.5][number == 1], number != 4),
    )
    with running_on(kernels):
        state = RakeState(*map(put, plain))
        rake_sweep(state, active, response_on_device(case), *given)
    rake_sweep.plain(plain, active, case.response, *given)
    for found, expected in zip(state, plain, strict=True):
        close(to_host(found), expected, 1e-4)


def check_decoder(device, k, n, rule, ebn0_db, scales, iterations):
    """Once for the posteriors, and twice with kept messages. The second call has other LLRs, and skips a codeword."""
    code, _, llrs = noisy(k, n, len(scales), np.array(ebn0_db), np.array(scales)[:, None])
    decoder, results = Decoder(code, iterations, rule, "standard" if k % 3 else "least-punctured"), []
    for where in None, device:
        with running_on(where):
            messages, found = new_messages(decoder, len(llrs)), []
            for call, kept in enumerate([None, messages, messages]):
                solved = np.arange(len(llrs)) < (call == 2)
                info, output = zeros((len(llrs), k), np.int8), zeros(llrs.shape, np.int8)
                given = to_device(np.roll(llrs, call == 2, axis=0)), solved, info, output
                spent = decoder.decode(*given, extrinsic=call > 0, messages=kept, resume=call == 2)
                found.append((spent, solved, to_host(info), to_host(output)))
        results.append(found)
    np.testing.assert_equal(*results)
    return results[0][0]


@pytest.mark.parametrize(
    ("k", "n", "rule"),
    [(12, 60, "min-star"), (100, 130, "offset-min-sum"), (310, 400, "normalised-min-sum"), (1290, 1500, "min-star")],
)
def test_the_decoder_has_the_cpus_integers(kernels, k, n, rule):
    """These have both base graphs, filler bits, a last layer that is sent in part, and coarse steps."""
    spent, solved, *_ = check_decoder(kernels, k, n, rule, [-9, 5, 5][k < 50 :], [1, 30, 1][k < 50 :], 5)
    assert solved.any() and spent > solved.size


@pytest.mark.parametrize("rule", FIXED_RULES)
@pytest.mark.parametrize(("k", "n"), [*CODES, (8448, 16896), (3000, 15000)])
def test_the_device_decodes_every_code_with_the_cpus_integers(device, k, n, rule):
    """Without a card this takes the plain statement, which is quick enough for many codes."""
    check_decoder(open_device(device), k, n, rule, [-9, -9, 0, 1, 2, 6], [0.5, 30, 1, 12, 1, 1], 12)


def test_every_kernel_compiles_for_a_card():
    command, environment = [sys.executable, "-m", "tests.gpu.compile"], os.environ | {"TRITON_INTERPRET": "0"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert set(result.stdout.split()) >= {"_decode", "_sweep", "_convolve", "_map", "_decide", "_demap", "_noise"}
