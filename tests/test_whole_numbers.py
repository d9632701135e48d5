"""Other libraries' integers, wherever the public interface wants a whole number."""

from typing import Any

import numpy as np
import pytest

import otfs_link as ol
from tests.helpers import counts, quick_run, small_study

GRID = ol.Grid(32, 8, 5)
FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 16}


@pytest.fixture(params=["numpy scalar", "numpy array", "tensorflow", "tensorflow variable", "torch"])
def whole(request):
    if request.param == "numpy scalar":
        return np.int16  # in which products overflow
    if request.param == "numpy array":
        return np.array
    if request.param == "torch":
        return pytest.importorskip("torch").tensor
    tf = pytest.importorskip("tensorflow")
    return tf.constant if request.param == "tensorflow" else tf.Variable


def answers(n):
    """With every whole number made by `n`."""
    bits = np.arange(120) % 3 // 2
    block = ol.TransportBlock(n(120), n(480), n(4), layers=n(2))
    llrs = 1.0 - 2.0 * block.encode(bits, n(2))
    frame = {key: n(value) for key, value in FRAME.items()}
    harq = {"rate": 0.5, "transmissions": n(2)}
    link = ol.Link(frame, antennas={"receive": n(2)}, transport=harq, spread=ol.Spread(n(3), n(1)))
    sizes = {"taps": 3, "paths": 90, "qam": 64, "iterations": 50, "max_delay_samples": 4, "max_doppler_bins": 2}
    paths = ol.Paths([1, 0.5], [n(0), n(2)], [n(0), n(1)])
    received = ol.propagate(ol.modulate(np.ones((27, 8)), GRID), paths, GRID)
    return [
        repr(ol.Grid(n(512), n(128), n(31), n(15000))),
        ol.Grid(n(512), n(128), n(31)).samples,
        ol.qam_points(n(16)),
        ol.demap_qam(ol.map_qam(bits, n(16)), 0.1, n(16)),
        ol.papr_db(bits, n(2)),
        repr(ol.ImpulseResponse([[1.0]], [0], sampling_frequency_hz=n(1000), lead_samples=n(6))),
        ol.LdpcCode(n(240), information_bits=n(120)).encode(bits),
        ol.Interleaver(n(120), "row-column", depth=n(8)).interleave(bits),
        block.decode([llrs], redundancy_versions=n([2])).bits,
        link.transmit(np.ones(link.information_bits), n(1)),
        repr(link.spread),
        ol.complexity(GRID, **{key: n(value) for key, value in sizes.items()}),
        ol.rake(received, paths, GRID, qam=n(4), noise_variance=0.1, iterations=n(2)).estimates,
        ol.Channel(paths=[{"gain": n(1), "delay_samples": n(2)}]).draw(None, GRID, n(3)).delays,
        ol.replay(small_study(), n(3), snr_db=n(10)).received,
        ol.draw_frames(small_study(), n([3, 4]), snr_db=10).received,
        ol.plot_papr(GRID, qam=n(4), waveforms="otfs", frames=n(3), seed=n(2)).axes[0].lines[0].get_xdata(),
    ]


def test_functions_give_what_they_give_for_pythons_integers(whole):
    np.testing.assert_equal(answers(whole), answers(lambda value: value))


def test_a_study_takes_them_in_its_keys_lists_and_sweeps(whole):
    def results(n):
        class Echo(ol.ChannelModel):
            def draw(self, rng, grid, frame):
                return ol.Paths([1, 0.5], [0, 1], [0, 0])

            def spread(self, grid):
                return ol.Spread(n(1), n(0))

        study = ol.Study(
            seed=n(3),
            snr_db=n([4, 6]),
            frame={key: n(value) for key, value in FRAME.items()},
            channel=Echo(shift_samples=n(1)),
            stop={"max_frames": n(2)},
            receiver={"kind": "ofdm", "csi": "data-aided", "pilots": "dmrs", "dmrs_symbols": [n(1), n(5)]},
            sweep={"antennas.receive": n([1]), "frame.guard": [n(5), n(6)]},
        )
        return counts(quick_run(study.vary({"frame.qam": n(4)}), workers=n(1)))

    assert results(whole) == results(lambda value: value)


@pytest.mark.parametrize("value", [np.array(2.5), np.array(True), np.array([2, 3]), np.array("2")], ids=repr)
def test_other_arrays_are_still_refused(value):
    with pytest.raises(ValueError, match="guard must be a whole number"):
        ol.Grid(32, 8, value)
    with pytest.raises(ol.StudyError, match=r"^frame\.guard"):
        ol.Link(FRAME | {"guard": value})


def test_a_users_field_keeps_a_tensor_that_it_may_hold():
    class Tensor:
        def __array__(self, *_, **__):
            return np.array(3)

    class Learned(ol.Receiver):
        weights: Any
        layers: int

    tensor = Tensor()
    receiver = Learned(weights=tensor, layers=tensor)
    assert receiver.weights is tensor and receiver.layers == 3
