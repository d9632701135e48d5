"""What a user's `receive_batch` is offered."""

import numpy as np
import pytest

import otfs_link as ol
from otfs_link.study.storage.curves import curves_of
from otfs_link.study.summary import summary
from tests.helpers import counts, dense_blocks, frames, quick_run, small_study

FRAME = {"delay_bins": 32, "doppler_bins": 8, "guard": 5, "qam": 16}
CODE = {"length": 400, "rate": 0.5}


def run_with(body, **changes):
    """A study of a receiver whose `receive_batch` is `body`, without its name."""

    class Mine(ol.Receiver):
        def receive_batch(self, observation, decoder):
            body(observation, decoder)

    keys = {"snr_db": 10, "frame": FRAME, "code": CODE, "stop": frames(30)}
    return quick_run(small_study(**keys | changes | {"receiver": Mine(name="same", **changes.get("receiver", {}))}))


def built_in(receiver, **changes):
    keys = {"snr_db": 10, "frame": FRAME, "code": CODE, "stop": frames(30), "receiver": receiver | {"name": "same"}}
    return quick_run(small_study(**keys | changes))


def test_a_sweep_from_given_symbols_follows_the_papers_equations():
    def body(observation, decoder):
        grid, points = observation.grid, ol.qam_points(16)
        start = np.random.default_rng(0).choice(points, (len(observation), 27, 8))
        combined = observation.rake_sweep(start, relaxation=1.2)
        for frame, paths in enumerate(observation.channels):
            g = np.array(dense_blocks(paths, grid))  # (N, M, M')
            x, d = np.fft.ifft(start[frame], norm="ortho"), np.sum(np.abs(g) ** 2, axis=1)
            dy = observation.received[frame].reshape(8, 32) - np.einsum("nij,jn->ni", g, x)
            for m in range(27):
                c = np.fft.fft(x[m] + 1.2 * np.sum(g[..., m].conj() * dy, axis=1) / d[:, m], norm="ortho")
                np.testing.assert_allclose(combined.values[frame, m], c, atol=2e-3)
                decided = np.fft.ifft(points[np.abs(c[:, None] - points).argmin(axis=1)], norm="ortho")
                dy -= g[..., m] * (decided - x[m])[:, None]
            eta = np.mean(np.abs(g / d[:, None]) ** 2, axis=0)
            np.testing.assert_allclose(combined.variances[frame, :, 0], dy.var(axis=0) @ eta, rtol=2e-3)
        decoder.decode(combined)

    assert run_with(body, stop=frames(4))[0]["frames"] == 4


@pytest.mark.parametrize("tables", [{}, {"code": None}, {"antennas": {"transmit": 2, "receive": 2}}], ids=str)
def test_llrs_as_arrays_are_those_of_demap_qam_and_decode_alike(tables):
    def body(observation, decoder):
        estimates = observation.lmmse(exact=True)
        values, variances = (each.reshape(len(observation), -1) for each in (estimates.values, estimates.variances))
        llrs = ol.demap_qam(values, variances, 16, "max-log")
        np.testing.assert_allclose(decoder.demap(estimates).values, llrs.clip(-127 / 8, 127 / 8), atol=0.063)
        decoder.decode_llrs(
            llrs if tables == {"code": None} else decoder.demap(estimates.values, estimates.variances).values
        )

    expected = built_in({"kind": "lmmse"}, **tables)
    assert expected[0]["bit_errors"] and counts(run_with(body, **tables)) == counts(expected)


@pytest.mark.parametrize("iterative", [False, True])
def test_llrs_alone_give_llrs_and_symbols_back(iterative):
    study = small_study(frame=FRAME, code=CODE, channel={"profile": "awgn"}, receiver={"kind": "lmmse"})
    drawn = ol.draw_frames(study, range(5), snr_db=10)

    class FromLlrs(ol.Receiver):
        def receive_batch(self, observation, decoder):
            symbols = ol.demodulate(observation.received, observation.grid)[:, :27].reshape(5, -1)
            llrs = ol.demap_qam(symbols, observation.noise_variances[:, None], 16)
            assert decoder.decode_llrs(llrs, iterative=iterative).all() and ((llrs < 0) != drawn.bits).any()
            np.testing.assert_array_equal(decoder.llrs().values < 0, drawn.bits)
            np.testing.assert_allclose(decoder.hard_symbols().values, drawn.symbols, atol=1e-6)
            with pytest.raises(RuntimeError, match="give them to demap"):
                decoder.extrinsic_symbols()

    found = ol.Link(FRAME, CODE, FromLlrs()).receive(drawn.received, 0.1, drawn.channels)
    assert np.mean(np.abs(found.estimates - drawn.symbols) ** 2) < 0.01  # a tenth of the noise


def test_a_class_keeps_a_helper_that_happens_to_be_named_receive_batch():
    class Released(ol.Receiver):
        def receive_batch(self, observation):
            return observation.lmmse()

        def receive(self, observation, decoder):
            decoder.decode(*self.receive_batch(observation))

    study = small_study(snr_db=10, frame=FRAME, code=CODE, stop=frames(30), receiver=Released(name="same"))
    assert counts(quick_run(study)) == counts(built_in({"kind": "lmmse"}))


def test_without_a_code_the_output_is_the_input():
    def body(observation, decoder):
        estimates = observation.lmmse()
        llrs = decoder.demap(estimates).values
        decoder.decode(estimates)
        np.testing.assert_array_equal(decoder.llrs().values, llrs)
        decoder.decode_llrs(-100 * np.sign(decoder.demap(estimates).values + 0.01))
        np.testing.assert_array_equal(decoder.llrs().values < 0, llrs >= 0)
        np.testing.assert_allclose(decoder.soft_symbols().values, decoder.hard_symbols().values, atol=1e-4)

    assert run_with(body, code=None)[0]["ber"] > 0.8


def test_an_uncoded_replay_has_exact_llrs_once_it_iterates():
    study = small_study(frame=FRAME, receiver={"kind": "soft-turbo", "iterations": 2})
    for step, method in zip(ol.replay(study, 0, snr_db=6).iterations, ("max-log", "exact"), strict=True):
        expected = ol.demap_qam(step.estimates.ravel(), step.variances.ravel(), 16, method)
        np.testing.assert_allclose(step.llrs, expected.clip(-127 / 8, 127 / 8), atol=0.07)


def test_a_vector_of_variances_is_one_for_each_frame_even_of_n_frames():
    variances = np.linspace(0.3, 1, 8)

    class Mine(ol.Receiver):
        def receive_batch(self, observation, decoder):
            zeros = np.zeros((8, 27, 8))
            expected = observation.lmmse(zeros, variances[:, None, None]).values
            np.testing.assert_array_equal(observation.lmmse(variance=variances).values, expected)
            decoder.decode(zeros, variances)

    found = ol.Link(FRAME, receiver=Mine()).receive(np.ones((8, 256)), 0.1, ol.Paths([1, 0.5], [0, 1], [0, 1]))
    np.testing.assert_allclose(found.variances, np.broadcast_to(variances[:, None, None], (8, 27, 8)), rtol=1e-6)


def test_a_receiver_cannot_change_the_channel_of_another():
    class Reader(ol.Receiver):
        def receive(self, observation, decoder):
            decoder.decode(*observation.with_channel(observation.channel).lmmse())
            observation.channel.gains[...] *= -1

    receivers = [Reader(name=name, csi="estimated") for name in "ab"]
    first, second = quick_run(small_study(snr_db=6, frame=FRAME | {"guard": 11}, stop=frames(5), receiver=receivers))
    assert first["bit_errors"] == second["bit_errors"]


def asks_the_whole(observation, decoder):
    decoder.decode(observation.lmmse())
    decoder[:1].decode(observation[:1].single_tap())
    decoder.soft_symbols()


def stale(observation, decoder):
    estimates = observation.lmmse()
    decoder[:1].decode(estimates)


def stale_calibration(observation, decoder):
    calibration = ol.NpiCalibration()
    for part in observation, observation[:1]:
        part.rake_sweep(part.initial_estimate(), 1, calibration)
    decoder.decode(observation.lmmse())


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda o, d: d[:1].decode(o[:1].lmmse()), "receive_batch must call decoder.decode for every frame"),
        (lambda o, d: d.decode(o.lmmse().values), "estimates that are an array need their variance"),
        (stale, r"estimates must have shape \(1, 27, 8\)"),
        (asks_the_whole, "ask that part for soft_symbols"),
        (stale_calibration, "call feed_back in each loop"),
        (lambda o, d: d.decode_llrs(np.zeros((len(o), 5))), r"llrs must have shape \(..., 864\)"),
        (lambda o, d: d.decode_llrs(np.zeros(864)), "llrs must be real, of shape"),
        (lambda o, d: d.decode_llrs(np.full((len(o), 864), np.nan)), "llrs must hold no NaN"),
        (lambda o, d: d[:1].decode_llrs(d.demap(o.lmmse())), "llrs must be real, of shape"),
        (lambda o, d: o[0], "pick frames by a slice, or by an array of 1 booleans, not by 0"),
        (lambda o, d: d[::-1], "pick frames by a slice"),
        (lambda o, d: o.lmmse()[np.arange(len(o))], "pick frames by a slice"),
        (lambda o, d: o[d.solved], "pick at least one frame"),
        (lambda o, d: d.llrs(), "call decode before llrs"),
        (lambda o, d: o.rake_sweep(o.initial_estimate(), 2.5), "relaxation: must be less than 2"),
        (lambda o, d: o.initial_estimate("mmse"), "start must be one of"),
        (lambda o, d: ol.NpiCalibration().feed_back(d.solved, 0), "sweep before"),
    ],
)
def test_a_mistake_is_named(body, message):
    with pytest.raises(ol.RunError, match=message):
        run_with(body)


def test_the_rake_refuses_other_waveforms():
    with pytest.raises(ol.RunError, match='takes "otfs" and "otsm", not "ofdm"'):
        run_with(lambda observation, _: observation.initial_estimate(), receiver={"waveform": "ofdm"})


@pytest.mark.parametrize("waveform", ["otfs", "ofdm", "afdm"])
@pytest.mark.filterwarnings("ignore:.*estimate's error")
def test_estimated_csi_is_the_data_aided_estimator(waveform):
    keys = {"frame": FRAME | {"delay_bins": 64, "guard": 11}, "stop": frames(5)}
    receiver = {"kind": "soft-turbo", "waveform": waveform, "iterations": 3}
    estimated, aided, plain = (
        counts(built_in(receiver | {"csi": csi}, **keys)) for csi in ("estimated", "data-aided", "basis-expansion")
    )
    assert estimated == aided != plain
    study = small_study(**keys, receiver=receiver | {"csi": "estimated"})
    assert "estimated CSI (data-aided)" in dict(summary(study, curves_of(study)))["receiver soft-turbo"]
