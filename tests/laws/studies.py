"""One seeded generator of valid studies, across all the keys."""

import itertools
import math
import warnings
from typing import get_args

import numpy as np

import otfs_link as ol
from otfs_link.phy.coding.settings import Transport
from otfs_link.phy.radio.curves import AmplifierName
from otfs_link.phy.radio.oscillators import OscillatorName
from tests.helpers import WAVEFORMS, Scattered, SingleParity

PROFILES = ["epa", "eva", "etu", "eva-9tap", "tdla30", "tdlb100", "tdlc300", "tdl-a", "tdl-c", "tdl-d", "tdl-e"]
MOVING = ["hst-open", "hst-tunnel", "hst-sfn", "ntn-tdl-a", "ntn-tdl-b", "ntn-tdl-c", "ntn-tdl-d", "ntn-tdla100"]
DECODERS = ["min-star"] * 5 + ["offset-min-sum", "normalised-min-sum", "sum-product"]
HIGHEST_SNR_DB = 80
_MOST_GAINS = 2000  # of a block's channel, so that a study takes about a second


class Dice:
    def __init__(self, *seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, share):
        return bool(self.rng.random() < share)

    def whole(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def real(self, least, most):
        return round(float(self.rng.uniform(least, most)), 3)

    def some(self, share=0.3, /, **keys):
        return {key: value for key, value in keys.items() if self.chance(share)}


def _frame(dice):
    delay_bins = dice.pick(32, 64, 128, dice.whole(8, 48), dice.whole(24, 150))
    return {
        "delay_bins": delay_bins,
        "doppler_bins": dice.pick(4, 8, 14, 16, 16, dice.whole(1, 20)),
        "guard": dice.whole(1, min(delay_bins // 3, 20)),
        "qam": dice.pick(2, 4, 4, 16, 16, 64, 64, 256, 1024),
    } | dice.some(subcarrier_spacing_hz=dice.pick(30e3, 60e3))


def _long_channel(dice, frame, antennas):
    """Enough taps for the filter and the channel to go by FFTs."""
    frame |= {"delay_bins": dice.pick(256, 300, dice.whole(200, 300)), "guard": dice.whole(30, 40)}
    frame |= {"doppler_bins": min(frame["doppler_bins"], 8), "subcarrier_spacing_hz": 15e3}
    antennas |= {end: min(antennas[end], 2) for end in ("transmit", "receive")}
    doppler = frame["doppler_bins"] * dice.pick(0, dice.real(0, 0.03), dice.real(0, 0.2))
    profile = {"profile": dice.pick("eva", "tdlc300", "tdlb100"), "paths_per_tap": dice.pick(1, 4)}
    last_tap = dice.pick(frame["guard"], frame["guard"] // 2 - 1)  # pilots need twice the delays
    return profile | {"delays": "fractional", "last_tap": last_tap, "max_doppler_bins": doppler}


def _constellation(dice, frame):
    """Its keys. It may change the frame's order, as an MCS may later."""
    kind = dice.pick(*["qam"] * 8, "nu-qam", "nu-qam", "cross", "psk", "listed")
    if kind in ("cross", "psk", "listed"):
        frame["qam"] = dice.pick(8, 32, 128) if kind == "cross" else dice.pick(2, 4, 8, 16)
    if kind == "listed":
        turned = ol.qam_points(frame["qam"]) * np.exp(1j * dice.real(0, 1))
        return {"constellation": [[point.real, point.imag] for point in turned.tolist()]}
    return {} if kind in ("qam", "cross") else {"constellation": kind}


def _antennas(dice):
    transmit, receive = dice.pick(*[(1, 1)] * 9, (1, 2), (1, 2), (1, 4), (2, 2), (2, 2), (2, 3), (2, 1), (4, 4))
    correlation = dice.pick(dice.real(0, 0.9), {"transmit": dice.real(0, 0.5), "receive": dice.real(0, 0.9)})
    return {"transmit": transmit, "receive": receive} | dice.some(correlation=correlation)


def _channel(dice, frame, antennas):
    """Half the rate of the blocks is the highest Doppler that pilots can follow."""
    doppler = frame["doppler_bins"] / 2 * dice.pick(0, dice.real(0, 0.05), dice.real(0, 0.3), dice.real(0, 1))
    last_tap, fractional = dice.whole(frame["guard"] // 2, frame["guard"]), dice.chance(0.35)
    delays = [dice.real(0, last_tap) if fractional else dice.whole(0, last_tap) for _ in range(dice.whole(1, 5))]
    window = dice.some(0.5, last_tap=last_tap) if fractional else dice.some(0.5, delays="rounded")
    if dice.chance(0.2):
        pairs = itertools.product(range(antennas["receive"]), range(antennas["transmit"]))
        size = 1 / math.sqrt(len(delays))
        return window | {"paths": [
            {"gain": [dice.real(-size, size), dice.real(-size, size)], "delay_samples": delay,
             "doppler_bins": dice.real(-doppler, doppler), "rx_antenna": receive, "tx_antenna": transmit}
            for receive, transmit in pairs for delay in delays
        ], "normalise": "mean"}  # fmt: skip
    sample_ns = 1e9 / (frame["delay_bins"] * frame.get("subcarrier_spacing_hz", 15e3))
    own = {"delays_ns": [delay * sample_ns for delay in delays], "powers_db": [dice.real(-12, 0) for _ in delays]}
    return (
        dice.pick(own, {"profile": dice.pick(*PROFILES)})
        | window
        | {"max_doppler_bins": doppler}
        | dice.some(paths_per_tap=dice.pick(1, 2, 4), doppler_spectrum=dice.pick("uniform", "uniform-positive"))
    )


def _coding(dice, frame):
    """The keys of `[code]` and `[transport]`, and about the rate that they give."""
    rate = dice.pick(dice.real(0.15, 0.93), dice.real(0.75, 0.93), 0.5)
    bits = math.log2(frame["qam"])
    decoder = dice.some(decoder=dice.pick(*DECODERS), iterations=dice.pick(10, 40), layer_order="standard")
    if dice.chance(0.15):
        return {}, 1.0
    if dice.chance(0.45):
        capacity = (frame["delay_bins"] - frame["guard"]) * frame["doppler_bins"] * bits
        length = int(min(capacity * dice.pick(0.7, 0.45, dice.real(0.03, 0.3)), 8000))
        interleaver = dice.pick("random", "random", "symbol", "row-column")
        if dice.chance(0.08):
            return {"code": SingleParity(words=length // 9 + 1, interleaver=interleaver)}, 8 / 9
        return {"code": {"rate": rate, "interleaver": interleaver} | dice.some(0.6, length=length) | decoder}, rate
    transport = dice.pick({"rate": rate}, {"bits_per_sample": round(0.7 * rate * bits, 3)})
    if dice.chance(0.25):
        mcs = {"mcs": dice.whole(0, 27), "mcs_table": dice.whole(1, 3)}
        read = Transport(**mcs)
        frame["qam"], transport, rate = read.qam, mcs, read.code_rate
    transport |= dice.some(0.4, interleaver="none", transmissions=dice.whole(2, 4))
    transport |= dice.some(0.3, round_trip_ms=math.inf) if "transmissions" in transport else {}
    transport |= dice.some(0.1, redundancy_versions=dice.pick([0], [0, 3]))
    return {"transport": transport, "code": decoder or None}, rate


def _waveform_and_pilots(dice):
    keys = {"waveform": dice.pick(*WAVEFORMS, *["otfs", "ofdm"] * 3)}
    keys["csi"] = dice.pick("perfect", "perfect", "perfect", "estimated", "data-aided")
    if keys["csi"] == "estimated":
        keys["csi"] = dice.pick("estimated", "basis-expansion")
    keys |= dice.some(0.1, correct_cfo=False)
    return keys | (dice.some(pilots="dmrs") if keys["waveform"] == "ofdm" else {})


def _simple_receivers(dice):
    """The other kinds, in a random order. A study takes the first that suits its frames."""
    rake = dice.some(relaxation=dice.real(0.7, 1.25), start=dice.pick("block-start", "zero"))
    variant = dice.some(0.15, decision="linear", blend=0.5, domain=dice.pick("time", "delay-doppler"))
    receivers = [
        {"kind": "rake"} | rake | variant,
        {"kind": "turbo-rake", "iterations": 3} | rake | dice.some(variance="residual"),
        {"kind": "ofdm", "iterations": 3} | dice.some(llr=dice.pick("flat", "noise-only")),
        {"kind": "single-tap"},
    ] + [{"kind": "mpa", "iterations": 10}] * dice.chance(0.3)  # fmt: skip
    return [receivers[index] for index in dice.rng.permutation(len(receivers))]


class Wobble(ol.Stage):
    """A gain that is random in each sample, 100 dB below the signal: no law can tell it from none."""

    end = "transmitter"

    def apply(self, signal, grid, rng):
        return signal * (1 + 1e-5 * rng.standard_normal(signal.shape))


def _radio(dice, frame):
    spacing_hz = frame.get("subcarrier_spacing_hz", 15e3)
    amplifier = {"amplifier": dice.pick(*get_args(AmplifierName))} | dice.some(0.5, backoff_db=dice.real(4, 14))
    oscillator = {"phase_noise": dice.pick(*get_args(OscillatorName)), "carrier_hz": dice.pick(4e9, 28e9)}
    impairments = (
        amplifier,
        dice.pick(oscillator, oscillator, {"linewidth_hz": spacing_hz * 10 ** dice.real(-4, -2)}),
        {dice.pick("frequency_offset_hz", "max_frequency_offset_hz"): spacing_hz * dice.real(0, 0.1)},
        {dice.pick("timing_offset_samples", "max_timing_offset_samples"): dice.pick(1, dice.real(0, 2))},
        {"clock_offset_ppm": dice.real(-200, 200)},
        {"adc_bits": dice.whole(3, 12)},
    )
    radio = {key: value for keys in impairments if dice.chance(0.4) for key, value in keys.items()}
    return radio | dice.some(0.2, iq_gain_db=dice.real(-1, 1), iq_phase_deg=dice.real(-5, 5))


def _with_motion(dice, keys):
    """A train or a satellite."""
    spacing_hz = keys["frame"].get("subcarrier_spacing_hz", 15e3)
    channel = keys["channel"]
    if dice.chance(0.5):
        channel = {"profile": dice.pick(*MOVING), "max_doppler_hz": spacing_hz * dice.real(0, 0.15)}
        channel |= {"speed_kmh": dice.whole(100, 500)} if "hst" in channel["profile"] else {}
    shift_hz = spacing_hz * dice.pick(dice.real(-0.3, 0.3), dice.real(-3, 3))
    channel |= dice.some(0.5, doppler_shift_hz=shift_hz, doppler_rate_hz_per_s=dice.real(-1e5, 1e5))
    return keys | {"channel": channel}


def _with_sync(dice, keys):
    spacing_hz = keys["frame"].get("subcarrier_spacing_hz", 15e3)
    offsets = {"max_frequency_offset_hz": spacing_hz * dice.real(0, 4), "max_timing_offset_samples": dice.real(0, 300)}
    sync = {"sync": "preamble"} | dice.some(preamble_samples=2 * dice.whole(128, 400))
    radio = {"radio": dice.some(0.7, **offsets) | keys.get("radio", {})} if dice.chance(0.6) else {}
    return keys | radio | {"receiver": [receiver | sync for receiver in keys["receiver"]]}


def _with_pulse(dice, keys):
    """Another pulse, or delays beyond the guard, or both."""
    zak = {"kind": "zak-otfs", "filter": dice.pick("sinc", "rrc", "gaussian", "gaussian-sinc")}
    changes = dice.pick(
        {}, {"pulse": "rrc", "rolloff": dice.real(0.05, 1)}, {"waveform": "oddm"}, *[{"waveform": zak}] * 2
    )
    if "waveform" in changes:
        changes |= {
            "csi": dice.pick("perfect", "data-aided", "read-off" if changes["waveform"] == zak else "estimated")
        }
    keys |= {"receiver": [receiver | changes for receiver in keys["receiver"]]}
    if changes and dice.chance(0.6):
        return keys
    frame, channel = keys["frame"], keys["channel"]
    return keys | {
        "frame": frame | {"guard": dice.pick(0, dice.whole(0, frame["guard"] // 2))},
        "channel": channel | {"last_tap": channel.get("last_tap", frame["guard"])},
    }


def _with_pilots(dice, keys):
    """Other pilots, or a guard of the receivers' own."""
    layers = keys["antennas"]["transmit"]
    changes = dice.pick(
        *[{"pilots": "superimposed"} | dice.some(pilot_share=dice.real(0.1, 0.4))] * 3,
        {"waveform": "ofdm", "pilots": Scattered(step=layers + dice.whole(1, 3), layers=layers)},
        {"waveform": "ofdm", "pilots": "dmrs", "dmrs_data": True},
        {"guard": keys["frame"]["guard"] + dice.whole(0, 3)},
    )
    return keys | {"receiver": [receiver | changes for receiver in keys["receiver"]]}


def _is_valid(keys):
    try:
        ol.Study(**keys)
    except ol.StudyError:
        return False
    return True


def _draw(dice, is_long, has_radio, moves, has_sync, has_pulse, has_pilots):
    frame, antennas = _frame(dice), _antennas(dice)
    long_channel = _long_channel(dice, frame, antennas) if is_long else None
    if frame["delay_bins"] * antennas["transmit"] * antennas["receive"] * frame["guard"] > _MOST_GAINS and not is_long:
        return None
    constellation = _constellation(dice, frame)
    coding, rate = _coding(dice, frame)
    frame |= constellation | dice.some(0.15, interpolation="cut-sinc")
    bits = rate * math.log2(frame["qam"]) * max(antennas["transmit"] / antennas["receive"], 1)
    waterfall = 10 * math.log10((2**bits - 1) * antennas["transmit"] / antennas["receive"]) + dice.real(2, 7)
    snrs = waterfall, waterfall + dice.real(3, 8), dice.real(min(waterfall + 9, 70), HIGHEST_SNR_DB), HIGHEST_SNR_DB
    shared, iterations = _waveform_and_pilots(dice), dice.pick(3, 5, 8, 20)
    receivers = [
        {"name": "lmmse", "kind": "lmmse"},
        {"name": "soft-turbo", "kind": "soft-turbo", "iterations": iterations},
        {"name": "soft-turbo, fewer", "kind": "soft-turbo", "iterations": dice.whole(1, iterations - 1)},
    ]
    keys = {
        "seed": dice.whole(0, 2**31),
        "snr_db": sorted({round(min(snr, HIGHEST_SNR_DB), 1) for snr in snrs}),
        "frame": frame,
        "channel": long_channel or _channel(dice, frame, antennas),
        "antennas": antennas,
        **{table: keys for table, keys in coding.items() if keys},
        "receiver": [receiver | shared for receiver in receivers],
    }
    keys |= dice.some(0.15, stages=[Wobble()])
    keys |= {"radio": _radio(Dice(keys["seed"]), frame)} if has_radio else {}
    keys = _with_motion(Dice(keys["seed"], 1), keys) if moves else keys
    keys = _with_sync(Dice(keys["seed"], 2), keys) if has_sync else keys
    keys = _with_pulse(Dice(keys["seed"], 3), keys) if has_pulse else keys
    keys = _with_pilots(Dice(keys["seed"], 4), keys) if has_pilots else keys
    if not _is_valid(keys):
        return None
    shared = {key: value for key, value in keys["receiver"][0].items() if key not in ("name", "kind")}
    simple = (shared | receiver | {"name": "simple"} for receiver in _simple_receivers(dice))
    for receiver in itertools.islice((each for each in simple if _is_valid(keys | {"receiver": each})), 1):
        keys["receiver"].append(receiver)
        if receiver["kind"] in ("turbo-rake", "ofdm"):
            keys["receiver"].append(receiver | {"name": "simple, fewer", "iterations": dice.whole(1, 2)})
    return keys


def random_keys(number):
    """The keys of random study `number`. Draws that are refused, with a StudyError, are drawn again."""
    with warnings.catch_warnings(action="ignore", category=ol.StudyWarning):
        kinds = number % 12 == 11, number % 5 in (1, 4), number % 7 in (2, 5), number % 7 in (3, 5), number % 3 == 0
        draws = (_draw(Dice(number, attempt), *kinds, number % 4 == 2) for attempt in itertools.count())
        return next(filter(None, draws))
