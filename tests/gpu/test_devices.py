"""Studies, links and users' receivers on a device."""

import doctest
import inspect
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import otfs_link as ol
from otfs_jit import running_on
from otfs_jit.tensors import Device, DeviceArray
from otfs_link.ops.devices import open_device
from tests.helpers import WAVEFORMS, SingleParity, counts, frames, gaussian, quick_run, small_study
from tests.laws.laws import Bench, Idle, a_device_loses_the_frames_that_the_cpu_loses
from tests.test_packaging import STUDY

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::otfs_link.StudyWarning")
FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 16}
KINDS = [{"kind": kind} for kind in ("turbo-rake", "rake", "ofdm", "single-tap", "lmmse", "soft-turbo", "outage")]


def coded(**changes):
    keys = {
        "snr_db": 11,
        "frame": FRAME,
        "code": {"rate": 0.5, "iterations": 8},
        "stop": frames(24),
        "receiver": {"kind": "lmmse"},
    }
    return small_study(**keys | changes)


def run(study, device, out=None, **options):
    return ol.run(study, out, device=device, progress=False, **options)


def check_agrees(found, expected, column="frame_errors"):
    """Rounding may tip one frame."""
    for one, other in zip(found, expected, strict=True):
        assert abs(one[column] - other[column]) <= 1, (one, other)
    assert any(0 < row[column] < row["frames"] for row in expected)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(24, 150))
def test_random_studies_lose_the_cpus_frames(device, number):
    assert not any(a_device_loses_the_frames_that_the_cpu_loses(Bench(number), device))


@pytest.mark.parametrize(
    "changes",
    [
        {"receiver": KINDS},
        {"code": None, "frame": FRAME | {"qam": 4}, "snr_db": 18, "receiver": KINDS[1:-1]},
        {"receiver": [{"kind": "lmmse", "waveform": each, "name": each} for each in WAVEFORMS[1:9]]},
        {
            "code": {"iterations": 6},
            "transport": {"rate": 0.7, "transmissions": 3},
            "snr_db": 6,
            "receiver": KINDS[2::3],
        },
        {"antennas": {"transmit": 2, "receive": 2, "correlation": 0.3}, "receiver": KINDS[::4]},
        {"channel": {"profile": "hst-sfn", "speed_kmh": 500, "max_doppler_hz": 870}, "snr_db": 7},
        {"channel": {"profile": "ntn-tdl-c", "delay_spread_ns": 100, "doppler_shift_hz": 9e3}, "snr_db": 7},
        {
            "receiver": [{"csi": "estimated", "waveform": each, "iterations": 2} for each in ("otfs", "ofdm", "afdm")],
            "snr_db": 13,
        },
        {
            "receiver": [
                {"csi": "estimated", "pilots": "superimposed", "iterations": 2},
                {"csi_error_db": -15, "kind": "lmmse"},
            ],
            "snr_db": 18,
        },
        {
            "receiver": {"kind": "ofdm", "csi": "estimated", "pilots": "dmrs"},
            "channel": {"profile": "epa", "doppler_shift_hz": 4e3},
            "snr_db": 10,
        },
        {"sampling": {"method": "importance"}, "snr_db": 20, "receiver": KINDS[-1], "stop": frames(200)},
    ],
    ids=[
        "receivers",
        "uncoded",
        "waveforms",
        "HARQ",
        "antennas",
        "train",
        "satellite",
        "estimated",
        "superimposed",
        "shift",
        "importance",
    ],
)
def test_a_study_counts_as_on_the_cpu_and_leaves_nothing_on_another_device(device, changes):
    study = coded(**changes)
    with torch.device("meta"):  # A tensor that is made without a device then fails where it meets another.
        found = run(study, device)
    check_agrees(found, quick_run(study))


class Tensors(ol.Receiver):
    """It makes two passes, and hands everything over as plain values."""

    def receive_batch(self, observation, decoder):
        estimates = observation.lmmse()
        decoder.decode(estimates.values, estimates.variances, iterative=True)
        prior = decoder.extrinsic_symbols()
        estimates = observation.lmmse(prior.values, prior.variances)
        llrs = decoder.demap(estimates.values, estimates.variances, iterative=True).values
        decoder.decode_llrs(llrs, iterative=True)
        SEEN.extend([estimates.values, estimates.variances, llrs, observation.received, observation.noise_variances])


SEEN = []


def test_a_users_receiver_gets_and_gives_tensors_without_a_copy_to_the_host(device, monkeypatch):
    expected, sizes, numpy = quick_run(coded(receiver=Tensors())), [0], DeviceArray.numpy
    SEEN.clear()
    monkeypatch.setattr(
        DeviceArray, "numpy", lambda self: sizes.append(self.size / max(self.shape[:1] or [1])) or numpy(self)
    )
    check_agrees(run(coded(receiver=Tensors()), device), expected)
    assert SEEN and all(torch.is_tensor(each) and each.is_cuda == (device == "cuda") for each in SEEN)
    assert 0 < max(sizes) < 32  # These are numbers for each frame, which has 256 samples.


@pytest.mark.parametrize("name", ol.__all__[1:])
def test_the_public_blocks_work_within_a_receiver_on_a_device(device, name):
    """So do their examples, which a block that made its arrays on the device would fail."""
    block = getattr(ol, name)
    with running_on(open_device(device)):
        for example in doctest.DocTestFinder().find(block, name, globs=vars(inspect.getmodule(block)).copy()):
            assert not doctest.DocTestRunner().run(example).failed


def test_a_link_takes_and_gives_tensors_and_combines_transmissions(device):
    tables = {"frame": FRAME, "transport": {"rate": 0.7, "transmissions": 2}, "receiver": {"waveform": "cp-otfs"}}
    here, there = ol.Link(**tables), ol.Link(**tables, device=device)
    rng, paths = np.random.default_rng(0), ol.Paths([0.8, 0.6j], [0, 2], [0.3, -1])
    bits, where = rng.integers(2, size=(2, 3, here.information_bits)), open_device(device).where
    found = expected = None
    for transmission in range(2):
        sent = there.transmit(torch.tensor(bits, device=where), transmission)
        np.testing.assert_allclose(sent.cpu(), here.transmit(bits, transmission), atol=1e-5)
        received = ol.propagate(sent, paths, here.grid) + 0.4 * gaussian(rng, *sent.shape)
        expected = here.receive(received, 0.16, paths, previous=expected)
        found = there.receive(
            torch.tensor(received, device=where), torch.tensor(0.16, device=where), paths, previous=found
        )
        assert found.bits.device.type == found.solved.device.type == where.type
        assert found.solved.tolist() == expected.solved.tolist() == [[bool(transmission)] * 3] * 2
    assert found.bits.tolist() == bits.tolist()
    np.testing.assert_allclose(found.estimates.cpu(), expected.estimates, atol=0.05)
    with pytest.raises(ValueError, match=r"received\[0, 0, 1\] is .*nan"):
        there.receive(sent.index_fill(2, torch.tensor([1], device=where), np.nan), 0.1, paths)
    with pytest.raises(ValueError, match="previous must be what this link's receive gave"):
        there.receive(sent, 0.1, paths, previous=here.receive(received, 0.1, paths))


@pytest.mark.usefixtures("quick_plots")
def test_a_folder_is_resumed_on_another_device_and_by_workers(device, tmp_path):
    receivers = [Tensors(), {"kind": "ofdm"}]
    for count, where, workers in (8, "cpu", 1), (16, device, 2), (24, "cpu", 1):
        found = run(coded(receiver=receivers, stop=frames(count)), where, tmp_path, workers=workers)
    assert not [warning for warning in found.warnings if "afresh" in warning]
    check_agrees(found, quick_run(coded(receiver=receivers)))


class OneByOne(ol.Receiver):
    def receive(self, observation, decoder):
        raise AssertionError


@pytest.mark.parametrize(
    ("key", "changes"),
    [
        ("radio.adc_bits", {"radio": {"adc_bits": 8}}),
        ("stages", {"stages": [Idle()]}),
        ("code", {"code": SingleParity()}),
        ("receiver.csi", {"receiver": {"csi": "read-off"}}),
        ("receiver.sync", {"receiver": {"sync": "preamble"}}),
        ("receiver.waveform", {"receiver": {"waveform": "zak-otfs"}}),
        ("receiver.kind", {"receiver": {"kind": "mpa"}}),
        ("receiver.kind", {"receiver": OneByOne()}),
        ("receiver.domain", {"receiver": {"kind": "rake", "domain": "time"}}),
        ("channel.last_tap", {"channel": {"profile": "etu", "last_tap": 8}}),
    ],
)
def test_what_only_the_cpu_runs_is_refused_at_the_start_by_its_key(device, key, changes, tmp_path):
    with pytest.raises(ol.StudyError, match=f'^{key}: device "{device}" takes'):
        run(coded(**changes), device, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "cuda", "problem", "message"),
    [
        ("gpu", "12.8", None, 'must be "cpu", "cuda"'),
        ("cuda:7", None, None, "was built without CUDA"),
        ("cuda:7", "12.8", "Found no NVIDIA driver on your system.", "no usable GPU: Found no NVIDIA driver"),
        ("cuda:7", "12.8", "No CUDA GPUs are available", "no usable GPU: No CUDA GPUs"),
        ("cuda:7", "12.8", None, 'there is no "cuda:7"; this machine has "cuda:0" to "cuda:1"'),
    ],
)
def test_a_missing_card_is_named(monkeypatch, name, cuda, problem, message):
    def init():
        raise RuntimeError(problem)

    monkeypatch.setattr(torch.version, "cuda", cuda)
    for attribute, value in {"is_available": lambda: not problem, "init": init, "device_count": lambda: 2}.items():
        monkeypatch.setattr(torch.cuda, attribute, value)
    with pytest.raises(ol.StudyError, match=f"^device: .*{message}"):
        run(coded(), name)


WITHOUT_TORCH = """
import sys
from otfs_link.cli import main

sys.argv = ["otfs-link", "run", "study.toml", "--out", "out", "--workers", "1"]
try:
    main()
except SystemExit:
    print("imported" if "torch" in sys.modules or "triton" in sys.modules else "clean")
sys.modules["torch"] = None
sys.argv += ["--device", "cuda"]
main()
"""


def test_the_cpu_imports_no_pytorch_and_a_card_says_how_to_get_it(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    result = subprocess.run([sys.executable, "-c", WITHOUT_TORCH], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.endswith("clean\n") and result.returncode
    assert '"cuda" needs PyTorch and Triton' in result.stderr and ".[gpu]" in result.stderr


def test_a_frame_too_large_for_the_card_is_refused(device, monkeypatch):
    monkeypatch.setattr(open_device(device), "is_gpu", True)
    monkeypatch.setattr(Device, "free_bytes", lambda _: 1000)
    monkeypatch.setattr(Device, "selected", None)
    with pytest.raises(ol.StudyError, match=r"^frame: one frame needs at least"):
        run(coded(), device)


class SmallCard(TorchDispatchMode):
    """It runs out of memory at any tensor of more than so many entries."""

    def __init__(self, most):
        super().__init__()
        self.most, self.failures = most, 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if torch.is_tensor(result) and result.is_complex() and result.numel() > self.most:
            self.failures += 1
            raise torch.OutOfMemoryError
        return result


def test_a_batch_that_runs_out_of_memory_is_halved_and_loses_nothing(device):
    study = coded(receiver={"kind": "ofdm"}, stop=frames(60))
    expected = run(study, device)
    with SmallCard(20_000) as card:
        assert counts(run(study, device)) == counts(expected)
    assert card.failures
    with SmallCard(100), pytest.raises(ol.RunError, match="one frame does not fit"):
        run(study, device)
