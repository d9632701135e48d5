"""A paragraph of method for a paper, from the keys that the store holds.

Each topic, such as the frame or the channel, is a function that yields the clauses which are true of one curve. A
clause is a text with gaps, followed by the values for the gaps. `_merged` states each clause once for the whole study.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from otfs_link.link.radio import radio_phrases
from otfs_link.phy.channel.models.profiles import SCALED_PROFILES
from otfs_link.phy.modulation.points import name_of
from otfs_link.phy.waveform.base import USUAL_ROLLOFF
from otfs_link.study.keys.stop import Stop
from otfs_link.study.storage.curves import TOOLKIT, Curve

Keys = defaultdict[str, Any]
"""A curve's dotted study keys. A key that the curve lacks gives None."""
Clauses = Iterator[tuple[Any, ...]]

_CSI = {
    "perfect": "perfect channel knowledge",
    "estimated": "a channel estimate from pilots",
    "tone-finder": "a channel estimate from pilots, by a search for Doppler tones",  # Formats 3 and 4 have it.
    "basis-expansion": "a channel estimate from pilots, by a basis expansion",
    "read-off": "a channel read off one pilot",
    "data-aided": "a data-aided channel estimate",
}
_INTERPOLATIONS = {"all-pass": "all-pass filters", "cut-sinc": "a truncated sinc"}
_SPECTRA = {"jakes": "Jakes's", "uniform": "a uniform", "uniform-positive": "a one-sided uniform"}


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return _listed((f"{_in_words(each)} ({name})" for name, each in value.items()), "and")
    if isinstance(value, int) and value > 9999:
        return f"{value:,}"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _listed(values: Iterable[Any], conjunction: str = "or") -> str:
    """List the distinct values, as in "4, 16 or 64"."""
    words = list(dict.fromkeys(map(_in_words, values)))
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)


def _class_name(stored: str) -> str:
    """The store may name a user's class as "Name with ...", where the rest identifies its code."""
    return stored.partition(" with")[0]


def _merged(topic: Callable[[Curve, Keys], Clauses], curves: list[Curve]) -> Iterator[str]:
    """Fill each gap of a topic's clauses with all the values that the curves give it.

    A clause does not apply to a curve for which one of its values is None.
    """
    values_by_text = defaultdict(list)
    for curve in curves:
        for text, *values in topic(curve, defaultdict(lambda: None, curve.meaning)):
            if None not in values:
                values_by_text[text].append(values)
    for text, rows in values_by_text.items():
        clause = text.format(*map(_listed, zip(*rows, strict=True)))
        yield clause if len(rows) == len(curves) else f"in some curves {clause}"


def _frame(curve: Curve, keys: Keys) -> Clauses:
    size = keys["frame.delay_bins"], keys["frame.subcarrier_spacing_hz"] / 1e3, keys["frame.doppler_bins"]
    yield "a frame had M = {} delay bins (subcarriers, {} kHz apart) and N = {} Doppler bins (blocks)", *size
    yield "the guard was {} samples long", keys["frame.guard"]
    if (keys["channel.last_tap"] or 0) > keys["frame.guard"]:
        yield ("delays could pass the guard, and the frame before then interfered",)
    kind = keys["frame.constellation"]
    if keys["transport.mcs"] is None or not isinstance(kind, str):
        yield "the constellation was {}", name_of(keys["frame.qam"], kind)
    else:  # The MCS gives the order, and implies plain QAM.
        yield "the constellation was {}", {"nu-qam": "non-uniform QAM", "psk": "PSK"}.get(kind)
    antennas = keys["antennas.transmit"], keys["antennas.receive"]
    if antennas != (1, 1):
        yield "there were {} transmit and {} receive antennas", *antennas
        yield "the correlation between an array's ends was {}", keys["antennas.correlation"] or None


def _channel(curve: Curve, keys: Keys) -> Clauses:
    profile = keys["channel.profile"] or ""
    if keys["channel.class"]:
        yield "the channel was drawn by the class {}", _class_name(keys["channel.class"])
    elif keys["channel.file"] or keys["channel.paths"]:
        yield "the channel's paths were {}", "read from a file" if keys["channel.file"] else "fixed"
    elif profile == "awgn":
        yield ("the channel added only white Gaussian noise",)
    elif profile.startswith("hst-"):
        yield "the channel was 3GPP's train {}, from a position drawn for each frame", profile.upper()
        yield "the train ran at {} km/h", keys["channel.speed_kmh"]
        yield "the highest Doppler shift was {} Hz", keys["channel.max_doppler_hz"]
    else:
        yield from _fading(profile, keys)
    yield "all paths shared a Doppler shift of {} Hz", keys["channel.doppler_shift_hz"]
    yield "all paths shared a Doppler rate of {} Hz/s", keys["channel.doppler_rate_hz_per_s"]


def _fading(profile: str, keys: Keys) -> Clauses:
    source = f"the {profile.upper()}" if profile else "a given power delay"
    delays = "delays rounded to samples"
    if keys["channel.delays"] == "fractional":
        delays = f"fractional delays by {_INTERPOLATIONS[keys['frame.interpolation']]}"
    paths = "1 path" if keys["channel.paths_per_tap"] == 1 else f"{keys['channel.paths_per_tap']} paths"
    yield "each frame drew a new channel from {} profile, with {} and {} for each tap", source, delays, paths
    if profile in SCALED_PROFILES:
        yield "the delay spread was {} ns", keys["channel.delay_spread_ns"]
    spectrum = _SPECTRA[keys["channel.doppler_spectrum"]]
    if keys["channel.speed_kmh"] is not None and keys["channel.carrier_hz"]:
        motion = keys["channel.speed_kmh"], keys["channel.carrier_hz"] / 1e9
        yield "Doppler shifts followed {} spectrum, for {} km/h at {} GHz", spectrum, *motion
    elif keys["channel.max_doppler_hz"] is not None:
        yield "Doppler shifts followed {} spectrum, up to {} Hz", spectrum, keys["channel.max_doppler_hz"]
    elif keys["channel.max_doppler_bins"] is not None:
        yield "Doppler shifts followed {} spectrum, up to {} Doppler bins", spectrum, keys["channel.max_doppler_bins"]
    else:
        yield ("the channel was constant over a frame",)


def _stages(curve: Curve, keys: Keys) -> Clauses:
    if names := [_class_name(value) for key, value in keys.items() if re.fullmatch(r"stages\[\d+\]\.class", key)]:
        yield "the time signal also passed through {}, unknown to the receivers", _listed(names, "and")


def _code(curve: Curve, keys: Keys) -> Clauses:
    if keys["code.class"] or keys["code.encoder"]:
        classes = [keys["code.class"]] if keys["code.class"] else [keys["code.encoder"], keys["code.decoder"]]
        name = _listed(map(_class_name, classes), "and")
        bits = curve.bits // curve.codewords if curve.codewords else None  # The outage limit has no codewords.
        yield "the code was that of {}, with {} information bits in a codeword", name, bits
        return
    rate = keys["code.rate"]
    if curve.block_bits:
        yield from _transport_block(keys)
    elif keys["code.length"]:
        yield "the code was the 5G NR LDPC code of length {} and rate {}", keys["code.length"], rate
    elif rate:
        yield "the code was the 5G NR LDPC code of rate {}, in the fewest equal codewords that filled each frame", rate
    else:
        yield ("no code was used",)
    yield "each pass of the decoder had at most {} iterations", keys["code.iterations"]
    if keys["code.layer_order"] != "standard":
        yield "the decoder took its layers in the {} order", keys["code.layer_order"]


def _transport_block(keys: Keys) -> Clauses:
    held = "each frame held one 5G NR transport block"
    if keys["transport.bits_per_sample"]:
        yield held + ", at the code rate that gave each waveform {} bit/s/Hz", keys["transport.bits_per_sample"]
    elif keys["transport.mcs"] is None:
        yield held + ", at rate {}", keys["transport.rate"]
    else:
        yield held + ", at MCS {} of table {}", keys["transport.mcs"], keys["transport.mcs_table"]
    if keys["transport.transmissions"] > 1:
        delay_ms = keys["transport.round_trip_ms"]
        channel = f"the same channel {delay_ms:g} ms later" if delay_ms < math.inf else "a new channel draw"
        yield "a block was sent at most {} times, with soft combining", keys["transport.transmissions"]
        yield "each retransmission had {} and new noise, and throughput is blocks delivered over transmissions", channel


def _interleaver(curve: Curve, keys: Keys) -> Clauses:
    key = "transport.interleaver" if curve.block_bits else "code.interleaver"
    yield "the interleaver was {}", curve.swept.get(key)
    if keys[key] == "symbol":
        yield (
            "the bit interleaver of TS 38.212 permuted each codeword, and a symbol interleaver then spread whole "
            "symbols over the frame in one fixed random order",
        )


def _receiver(curve: Curve, keys: Keys) -> Clauses:
    kind = _class_name(keys["receiver.class"] or keys["receiver.kind"])
    if curve.is_limit:
        yield "the outage limit of {}", curve.waveform.upper()
    else:
        yield "{} with the {} receiver", curve.waveform.upper(), kind
    yield "at most {} iterations", keys["receiver.iterations"]
    csi = keys["receiver.csi"]
    # In formats 1 to 4, which kept no digest of the toolkit, "estimated" used the pilots alone.
    yield "{}", _CSI.get("data-aided" if csi == "estimated" and curve.code[TOOLKIT] else csi, csi)
    yield "Gaussian errors of {} dB on the paths' gains", keys["receiver.csi_error_db"]
    yield "a guard of its own of {} samples", keys["receiver.guard"]
    if keys["receiver.pilots"] == "superimposed":
        yield ("superimposed pilots",)
        yield "a share of {} of the energy for them", keys["receiver.pilot_share"]
    if keys["receiver.pulse"] == "rrc" or curve.waveform == "oddm":
        yield "a root-raised-cosine pulse of roll-off {}", keys["receiver.rolloff"] or USUAL_ROLLOFF
    if keys["receiver.sync"] == "preamble":
        yield ("synchronised by a preamble",)


def _statistics(curve: Curve, keys: Keys) -> Clauses:
    stop = Stop(**curve.stop)
    goals = {"{} frame errors": stop.frame_errors, "a 95 % interval of {} times the rate": stop.relative_width}
    given = {text: value for text, value in goals.items() if value}
    yield f"each point ran until {_listed([*given, '{} frames'])}", *given.values(), stop.max_frames
    if stop.min_frames > 1:
        yield "each point had at least {} frames", stop.min_frames
    if curve.weighted:
        yield ("fading was importance-sampled, and the 95 % intervals of weighted rates are Korn and Graubard's",)
    else:
        yield ("the 95 % intervals of frame error rates are Clopper and Pearson's",)
    yield ("the intervals of gains come from a bootstrap that resamples frames for all curves together",)


def _radios(curves: list[Curve]) -> Iterator[str]:
    """Each impairment has its own phrase, which takes all the values of its key."""
    given = {key for curve in curves for key in curve.given if key.startswith("radio.") and curve.meaning[key]}
    values = {key: _listed(curve.meaning[key] for curve in curves if key in curve.meaning) for key in given}
    if phrases := radio_phrases({key.removeprefix("radio."): text for key, text in values.items()}):
        yield f"the radios had {_listed(phrases, 'and')}"
    automatic = (curve for curve in curves if curve.meaning.get("radio.backoff_db", "auto") == "auto")
    if backoffs := [curve.amplifier["backoff_db"] for curve in automatic if curve.amplifier]:
        ends = dict.fromkeys(f"{each:.1f}" for each in (min(backoffs), max(backoffs)))
        yield f"each back-off was the least that met the limits on ACLR and EVM: {' to '.join(ends)} dB"


def _receivers(curves: list[Curve]) -> Iterator[str]:
    names = dict.fromkeys(curve.name for curve in curves)
    by_name = {name: [curve for curve in curves if curve.name == name] for name in names}
    described = [f"\u201c{name}\u201d ({', '.join(_merged(_receiver, own))})" for name, own in by_name.items()]
    yield f"the curves are {_listed(described, 'and')}"
    # With importance sampling each point has its own tilt, and so its own channels.
    if len(by_name) > 1 and not any(curve.weighted for curve in curves):
        yield "all receivers saw the same channel draws"


def method(curves: list[Curve], version: str) -> str:
    """Describe how this `version` of the toolkit simulated the curves."""
    clauses = [f"the results come from Monte Carlo simulation with otfs-link {version}"]
    for topic in _frame, _channel, _stages, _code, _interleaver:
        clauses += _merged(topic, curves)
    clauses += [*_radios(curves), *_receivers(curves), *_merged(_statistics, curves)]
    return " ".join(f"{clause[0].upper()}{clause[1:]}." for clause in clauses)
