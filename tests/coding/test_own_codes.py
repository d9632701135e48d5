"""Users' codes, and Sionna's."""

import numpy as np
import pytest
from scipy import stats

import otfs_link as ol
from tests.helpers import SIGMAS, SingleParity, agrees_with_rate, counts, frames, quick_run, small_study

AWGN = {"frame": {"delay_bins": 32, "doppler_bins": 16, "guard": 0, "qam": 4}, "channel": {"profile": "awgn"}}


class Repetition(ol.Code):
    length: int = 300
    information_bits: int = 100

    def encode(self, bits):
        return np.tile(bits, self.length // self.information_bits)

    def decode(self, llrs):
        return llrs.reshape(len(llrs), -1, self.information_bits).sum(axis=1) < 0


class Ldpc(ol.Code):
    length: int = 400
    information_bits: int = 200

    def encode(self, bits):
        return ol.LdpcCode(400, 0.5).encode(bits)

    def decode(self, llrs):
        found = ol.LdpcCode(400, 0.5).decode(llrs)
        return found.bits, found.llrs, found.solved


def test_repetition_has_the_ber_of_theory():
    (record,) = quick_run(ol.Study(**AWGN, code=Repetition(), snr_db=1, receiver={"kind": "lmmse"}, stop=frames(300)))
    assert record["spectral_efficiency"] == 300 / 512
    assert agrees_with_rate(record["bit_errors"], 300 * 300, stats.norm.sf(np.sqrt(3 * 10**0.1)))


def test_our_code_as_a_users_counts_as_the_built_in_one():
    receivers = [{"kind": kind} for kind in ("lmmse", "turbo-rake")]
    study = small_study(code={"length": 400, "rate": 0.5}, snr_db=4, receiver=receivers, stop=frames(100))
    for own, built_in in zip(quick_run(study.vary({"code": Ldpc()})), quick_run(study), strict=True):
        assert built_in["frame_errors"] > 10
        # The block on plain arrays also tries weak LLRs again at another scale.
        assert abs(own["frame_errors"] - built_in["frame_errors"]) <= 2


@pytest.mark.parametrize(
    ("code", "kind", "snr_db"),
    [(SingleParity(), "soft-turbo", 16), (Ldpc(), "soft-turbo", 11), (Repetition(), "turbo-rake", 14)],
)
def test_iterations_gain(code, kind, snr_db):
    receivers = [{"name": str(count), "kind": kind, "iterations": count} for count in (1, 4)]
    study = small_study(code=code, snr_db=snr_db, receiver=receivers, stop=frames(200)).vary({"frame.qam": 16})
    once, iterated = quick_run(study)
    assert iterated["bit_errors"] < 0.9 * once["bit_errors"]


@pytest.mark.parametrize(
    ("receiver", "key"),
    [
        ({"kind": "soft-turbo"}, "kind"),
        ({"kind": "ofdm", "iterations": 2}, "iterations"),
        ({"kind": "turbo-rake", "csi": "data-aided"}, "csi"),
    ],
)
def test_bits_alone_are_refused_where_llrs_are_needed(receiver, key):
    with pytest.raises(ol.StudyError, match=rf"receiver\[0\].{key}: .*Repetition gives bits alone"):
        small_study(code=Repetition(), receiver=receiver)


def broken(**members):
    return type("Broken", (Repetition,), {"__module__": __name__} | members)()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"encode": lambda self, bits: bits}, r"encode returns must have shape \(4, 300\), not \(4, 100\)"),
        ({"encode": lambda self, bits: 1 - 2 * np.tile(bits, 3)}, "must be 0 or 1"),
        ({"decode": lambda self, llrs: llrs < 0}, r"decode returns must have shape \(4, 100\)"),
        ({"decode": lambda self, llrs: llrs[:, :100] > 0}, r"noiseless words with 400 of 400 bits wrong.*log P\(0\)"),
        ({"decode": lambda self, llrs: (llrs[:, :100] < 0, -llrs)}, "wrong signs"),
        ({"decode": lambda self, llrs: (llrs[:, :100] < 0, llrs[:, :100])}, r"LLRs.*must have shape \(4, 300\)"),
        ({"decode": lambda self, llrs: (llrs[:, :100] < 0, llrs * np.nan)}, "without NaN"),
        ({"decode": lambda self, llrs: (llrs[:, :100] < 0, None, np.zeros(4))}, "fail its check"),
        ({"decode": lambda self, llrs: {}[0]}, r"Broken raised KeyError\(0\)"),
        ({"decode": ol.Code.decode}, "must define decode"),
    ],
)
def test_a_broken_code_is_refused_at_the_start(members, message):
    with pytest.raises(ol.StudyError, match=f"code: .*{message}"):
        small_study(code=broken(**members))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"code": ol.Code()}, "Code.length"),
        ({"code": Repetition(length=50)}, "information_bits"),
        ({"code": Repetition(length=3000)}, "longer than the frame"),
        ({"code": Repetition(), "transport": {"rate": 0.5}}, "transport: has 5G's own code"),
        ({"code": ol.LdpcCode(100, 0.5)}, "an ol.Code"),
    ],
)
def test_so_is_one_that_does_not_fit(keys, message):
    with pytest.raises(ol.StudyError, match=message):
        small_study(**keys)


def test_it_is_swept_stored_and_sent_to_workers(tmp_path):
    study = small_study(code=Repetition, stop=frames(20), sweep={"code.length": [200, 400]})
    results = quick_run(study, tmp_path, workers=2)
    assert counts(results) == counts(quick_run(study)) == counts(ol.Results.load(tmp_path))
    assert list(quick_run(study, tmp_path)) == list(results)
    results.report(tmp_path / "report.html")
    assert "that of Repetition, with 100 information bits" in (tmp_path / "report.html").read_text(encoding="utf-8")
    edited = type("Repetition", (Repetition,), {"__module__": __name__, "decode": lambda self, llrs: llrs[:, :100] < 0})
    with pytest.warns(ol.StudyWarning, match="start afresh"):
        afresh = quick_run(study.vary({"code": edited()}), tmp_path)
    assert counts(afresh) == counts(quick_run(study.vary({"code": edited()}))) != counts(results)


@pytest.mark.parametrize("code", [Repetition(), {"length": 300, "rate": 0.5}])
def test_a_studys_dump_has_all_of_its_code(code):
    assert small_study(code=code).model_dump()["code"]["length"] == 300


def test_a_link_takes_it():
    link = ol.Link(AWGN["frame"], Repetition(interleaver="symbol"), {"kind": "turbo-rake"})
    bits = np.random.default_rng(0).integers(2, size=(3, link.information_bits))
    assert (link.receive(link.transmit(bits), 0.01, ol.Paths([1], [0], [0])).bits == bits).all()


@pytest.fixture(scope="module")
def fec():
    from sionna.phy import fec
    from sionna.phy.fec import conv, ldpc, linear, polar, turbo  # noqa: F401

    return fec


@pytest.mark.slow
def test_sionnas_polar_code_has_the_bler_that_it_has_in_sionna(fec, tmp_path):
    from codes import sionna_blocks

    encoder = fec.polar.Polar5GEncoder(32, 64)
    decoder = fec.polar.Polar5GDecoder(encoder)
    study = ol.Study(
        **AWGN, code=ol.SionnaCode(encoder, decoder), snr_db=4.5, receiver={"kind": "lmmse"}, stop=frames(1000)
    )
    (ours,) = quick_run(study, tmp_path, workers=2)
    rng, words, snr = np.random.default_rng(0), 16_000, 10**0.45
    bits = rng.integers(2, size=(words, 32))
    logits = 2 * snr * (2 * sionna_blocks.eager(encoder)(bits) - 1) + 2 * np.sqrt(snr) * rng.standard_normal(
        (words, 64)
    )
    theirs = np.count_nonzero((sionna_blocks.eager(decoder)(logits) != bits).any(axis=1))
    assert theirs > 500
    assert abs(ours["codeword_errors"] - theirs) < SIGMAS * np.sqrt(2 * theirs)


def test_the_store_tells_sionnas_settings_apart(fec):
    def meaning(**options):
        encoder = fec.ldpc.LDPC5GEncoder(100, 200)
        return ol.SionnaCode(encoder, fec.ldpc.LDPC5GDecoder(encoder, **options))._meaning()

    assert meaning() == meaning() != meaning(num_iter=5) != meaning(cn_update="minsum") != meaning()


def test_sionnas_ldpc_code_drives_the_soft_loop(fec):
    encoder = fec.ldpc.LDPC5GEncoder(200, 400)
    receivers = [{"name": str(count), "kind": "soft-turbo", "iterations": count} for count in (1, 3)]
    code = ol.SionnaCode(encoder, fec.ldpc.LDPC5GDecoder(encoder))
    once, iterated = quick_run(
        small_study(code=code, snr_db=11, receiver=receivers, stop=frames(60)).vary({"frame.qam": 16})
    )
    assert iterated["codeword_errors"] < 0.9 * once["codeword_errors"]


HAMMING = np.array([[1, 0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]])


def test_a_decoder_of_whole_codewords_gives_the_most_likely_information_bits(fec):
    generator = np.array([np.roll([1, 1, 0, 1, 0, 0, 0], shift) for shift in range(4)])  # not systematic
    code = ol.SionnaCode(fec.linear.LinearEncoder(generator), fec.linear.OSDecoder(generator, t=4))
    messages = np.arange(16)[:, None] >> np.arange(4) & 1
    llrs = np.random.default_rng(0).standard_normal((100, 7)).astype(np.float32)
    likeliest = (llrs @ (1 - 2 * (messages @ generator % 2)).T).argmax(axis=1)
    np.testing.assert_array_equal(code.decode(llrs), messages[likeliest])


def test_belief_propagation_on_any_checks_gives_bits_and_extrinsic_llrs(fec):
    encoder = fec.linear.LinearEncoder(HAMMING, is_pcm=True)
    code = ol.SionnaCode(encoder, fec.ldpc.LDPCBPDecoder(HAMMING, num_iter=3, llr_max=10.0))
    bits = np.arange(16)[:, None] >> np.arange(4) & 1
    signs = 1 - 2 * code.encode(bits)
    found, posteriors = code.decode(15 * signs)
    assert (found == bits).all() and (posteriors * signs - 15 == 10).all()
    receiver = {"kind": "soft-turbo", "iterations": 2}
    (record,) = quick_run(ol.Study(**AWGN, code=code, snr_db=14, receiver=receiver, stop=frames(2)))
    assert record["bit_errors"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["turbo", "convolutional"])
def test_a_code_of_any_length_fits_the_frame(fec, kind):
    if kind == "turbo":
        encoder = fec.turbo.TurboEncoder(rate=1 / 3, constraint_length=4, terminate=True)
        decoder = fec.turbo.TurboDecoder(encoder, num_iter=2)
    else:
        encoder = fec.conv.ConvEncoder(rate=1 / 2, constraint_length=5)
        decoder = fec.conv.ViterbiDecoder(encoder=encoder, return_info_bits=False)
    frame = AWGN["frame"] | {"delay_bins": 8}
    link = ol.Link(frame, ol.SionnaCode(encoder, decoder), {"kind": "turbo-rake", "iterations": 2})
    assert link.information_bits == {"turbo": 80, "convolutional": 128}[kind]
    bits = np.random.default_rng(0).integers(2, size=(3, link.information_bits))
    assert (link.receive(link.transmit(bits), 0.1, ol.Paths([1], [0], [0])).bits == bits).all()


def test_other_objects_are_refused(fec):
    encoder = fec.ldpc.LDPC5GEncoder(100, 200)
    with pytest.raises(ol.StudyError, match="decoder: must be one of Sionna's blocks"):
        ol.SionnaCode(encoder, fec.ldpc.LDPC5GDecoder)
    other = fec.ldpc.LDPC5GDecoder(fec.ldpc.LDPC5GEncoder(120, 200))
    with pytest.raises(ol.StudyError, match=r"code: .*shape"):
        small_study(code=ol.SionnaCode(encoder, other))
