"""A paragraph of method, for a paper, from the keys that the store holds."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from otfs_link.phy.channel.models.profiles import SCALED_PROFILES
from otfs_link.phy.modulation.points import name_of
from otfs_link.phy.radio.settings import radio_phrases
from otfs_link.phy.waveform.base import USUAL_ROLLOFF
from otfs_link.study.keys.stop import Stop
from otfs_link.study.storage.curves import TOOLKIT, Curve

_CSI = {
    "perfect": "perfect channel knowledge",
    "estimated": "a channel estimate from pilots",
    "tone-finder": "a channel estimate from pilots, by a search for Doppler tones",  # in stores of formats 3 and 4
    "basis-expansion": "a channel estimate from pilots, by a basis expansion",
    "read-off": "a channel read off one pilot",
    "data-aided": "a data-aided channel estimate",
}
_INTERPOLATIONS = {"all-pass": "all-pass filters", "cut-sinc": "a truncated sinc"}
_SPECTRA = {"jakes": "Jakes's", "uniform": "a uniform", "uniform-positive": "a one-sided uniform"}


def _listed(words: list[str], last: str = "or") -> str:
    words = list(dict.fromkeys(words))
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def _spelled(value: Any) -> str:
    if isinstance(value, dict):
        return _listed([f"{_spelled(each)} ({name})" for name, each in value.items()], "and")
    if isinstance(value, int) and value > 9999:
        return f"{value:,}"
    return f"{value:g}" if isinstance(value, float) else str(value)


class _Keys:
    """`keys["frame.qam"]` is the value in words, or all its values if it is swept; "" if it has none."""

    def __init__(self, curves: list[Curve]) -> None:
        self.curves = curves

    def values(self, key: str) -> list[Any]:
        return [curve.meaning[key] for curve in self.curves if curve.meaning.get(key) is not None]

    def scaled(self, key: str, unit: float) -> str:
        return _listed([_spelled(value / unit) for value in self.values(key)])

    def __getitem__(self, key: str) -> str:
        return _listed([_spelled(value) for value in self.values(key)])


def _constellation(meaning: dict[str, Any]) -> str:
    """Name the constellation. Plain QAM needs no name where an MCS implies it."""
    kind = meaning["frame.constellation"]
    if "transport.mcs" not in meaning or not isinstance(kind, str):
        return name_of(meaning.get("frame.qam", 0), kind)
    return {"nu-qam": "non-uniform QAM", "psk": "PSK"}.get(kind, "")


def _frame(keys: _Keys) -> str:
    curves = keys.curves
    text = (
        f"A frame had M = {keys['frame.delay_bins']} delay bins (subcarriers, "
        f"{keys.scaled('frame.subcarrier_spacing_hz', 1e3)} kHz apart), N = {keys['frame.doppler_bins']} Doppler bins "
        f"(blocks) and a guard of {keys['frame.guard']} samples"
    )
    names = [_constellation(curve.meaning) for curve in curves]
    text += f", and carried {_listed(list(filter(None, names)))}." if any(names) else "."
    if any(curve.meaning.get("channel.last_tap", 0) > curve.meaning["frame.guard"] for curve in curves):
        text += " Delays could pass the guard, and the frame before then interfered."
    transmit = keys["antennas.transmit"]
    receive = keys["antennas.receive"]
    if (transmit, receive) != ("1", "1"):
        text += f" There were {transmit} transmit and {receive} receive antennas"
        correlated = any(keys.values("antennas.correlation"))
        text += (
            f", with a correlation of {keys['antennas.correlation']} between an array's ends." if correlated else "."
        )
    return text


def _motion(keys: _Keys) -> str:
    names = {"doppler_shift_hz": "a Doppler shift of {} Hz", "doppler_rate_hz_per_s": "a Doppler rate of {} Hz/s"}
    parts = [text.format(keys[f"channel.{key}"]) for key, text in names.items() if keys[f"channel.{key}"]]
    return f"All paths shared {_listed(parts, 'and')}." if parts else ""


def _channel(keys: _Keys) -> str:
    if keys["channel.class"]:
        return f"The channel was drawn by the class {keys['channel.class'].partition(' with')[0]}."
    if keys["channel.file"] or keys["channel.paths"]:
        return f"The channel's paths were {'read from a file' if keys['channel.file'] else 'fixed'}."
    if keys["channel.profile"] == "awgn":
        return "The channel added only white Gaussian noise."
    profiles = [profile.upper() for profile in keys.values("channel.profile")]
    if profiles and all(profile.startswith("HST-") for profile in profiles):
        text = f"The channel was 3GPP's train {_listed(profiles)} at {keys['channel.speed_kmh']} km/h"
        if highest := keys["channel.max_doppler_hz"]:
            text += f", with a highest Doppler of {highest} Hz"
        return f"{text}, from a position drawn for each frame."
    text = f"the {_listed(profiles)} profile" if profiles else "a given power delay profile"
    if any(profile.lower() in SCALED_PROFILES for profile in profiles):
        text += f" at a delay spread of {keys['channel.delay_spread_ns']} ns"
    filters = _listed([_INTERPOLATIONS[kind] for kind in keys.values("frame.interpolation")])
    names = {"rounded": "delays rounded to samples", "fractional": f"fractional delays by {filters}"}
    kinds = _listed([names[kind] for kind in keys.values("channel.delays")])
    text = f"The channel was drawn anew for each frame from {text}, with {kinds}"
    text += f" and {keys['channel.paths_per_tap']} path{'s' * (keys['channel.paths_per_tap'] != '1')} for each tap"
    if keys["channel.speed_kmh"] and keys["channel.carrier_hz"]:
        highest = f"for {keys['channel.speed_kmh']} km/h at {keys.scaled('channel.carrier_hz', 1e9)} GHz"
    elif keys["channel.max_doppler_hz"]:
        highest = f"up to {keys['channel.max_doppler_hz']} Hz"
    elif keys["channel.max_doppler_bins"]:
        highest = f"up to {keys['channel.max_doppler_bins']} Doppler bins"
    else:
        return f"{text}, and was constant over a frame."
    spectra = _listed([_SPECTRA.get(name, name) for name in keys.values("channel.doppler_spectrum")])
    return f"{text}. Doppler shifts followed {spectra} spectrum, {highest}."


def _code(keys: _Keys) -> str:
    curves = keys.curves
    decoding = f"decoded in at most {keys['code.iterations']} iterations for each pass"
    if keys["code.layer_order"] not in ("", "standard"):
        decoding += f", with the layers in the {keys['code.layer_order']} order"
    if keys["code.class"] or keys["code.encoder"]:
        parts = ["code.class"] if keys["code.class"] else ["code.encoder", "code.decoder"]
        name = _listed([text.partition(" with")[0] for part in parts for text in keys.values(part)], "and")
        sizes = _listed([str(curve.bits // curve.codewords) for curve in curves if curve.codewords])
        return f"The code was that of {name}" + f", with {sizes} information bits in a codeword" * bool(sizes) + "."
    if keys["code.rate"]:
        size = f"length {keys['code.length']} and rate {keys['code.rate']}"
        if not keys["code.length"]:
            size = f"rate {keys['code.rate']}, in the fewest equal codewords that filled each frame"
        return f"The code was the 5G NR LDPC code of {size}, {decoding}."
    if not curves[0].block_bits:
        return "No code was used."
    rate = f"MCS {keys['transport.mcs']} of table {keys['transport.mcs_table']}"
    if keys["transport.bits_per_sample"]:
        rate = f"the code rate that gave each waveform {keys['transport.bits_per_sample']} bit/s/Hz"
    elif not keys["transport.mcs"]:
        rate = f"rate {keys['transport.rate']}"
    text = f"Each frame held one 5G NR transport block, at {rate}, {decoding}."
    if keys["transport.transmissions"] != "1":
        trips = keys.values("transport.round_trip_ms")
        channel = _listed(
            [f"the same channel {ms:g} ms later" if ms < math.inf else "a new channel draw" for ms in trips]
        )
        text += (
            f" A block was sent at most {keys['transport.transmissions']} times, with soft combining, and each "
            f"retransmission had {channel} and new noise. Throughput is blocks delivered over transmissions."
        )
    return text


def _interleaver(curves: list[Curve]) -> str:
    kinds = _Keys(curves).values("transport.interleaver" if curves[0].block_bits else "code.interleaver")
    if "symbol" not in kinds:
        return ""
    start = "Each" if set(kinds) == {"symbol"} else f"The interleaver was {_listed(kinds)}. With symbol, each"
    return (
        f"{start} codeword passed the bit interleaver of TS 38.212, and whole symbols were then spread over the frame "
        "in one fixed random order."
    )


def _stages(curves: list[Curve]) -> str:
    is_class = re.compile(r"stages\[\d+\]\.class").fullmatch
    own = [[text.partition(" with")[0] for key, text in curve.meaning.items() if is_class(key)] for curve in curves]
    names = [name for each in own for name in each]
    start = "The" if all(set(each) == set(names) for each in own) else "In some curves the"
    return f"{start} time signal also passed through {_listed(names, 'and')}, unknown to the receivers." * bool(names)


def _radios(curves: list[Curve]) -> str:
    keys = _Keys(curves)
    given = {key for curve in curves for key in curve.given if key.startswith("radio.") and curve.meaning[key]}
    if not (phrases := radio_phrases({key.removeprefix("radio."): keys[key] for key in given})):
        return ""
    text = f"The radios had {_listed(phrases, 'and')}."
    if chosen := [
        curve.amplifier["backoff_db"]
        for curve in curves
        if curve.amplifier and curve.meaning.get("radio.backoff_db", "auto") == "auto"
    ]:
        ends = dict.fromkeys(f"{each:.1f}" for each in (min(chosen), max(chosen)))
        text += f" Each back-off was the least that met the limits on ACLR and EVM: {' to '.join(ends)} dB."
    return text


def _by_kind(describe: Callable[[_Keys], str], curves: list[Curve], *marks: str) -> str:
    """Describe each kind of curve apart. A sweep of a whole table may mix kinds, which have different keys."""
    kinds = defaultdict(list)
    for curve in curves:
        kinds[tuple(mark in curve.meaning for mark in marks)].append(curve)
    first, *others = (describe(_Keys(own)) for own in kinds.values())
    return " ".join([first, *(f"For other curves, {text[0].lower()}{text[1:]}" for text in others)])


def _csi(curve: Curve) -> str:
    """In stores of formats 1 to 4, which kept no digest of the toolkit, "estimated" was from the pilots alone."""
    csi = curve.meaning["receiver.csi"]
    return _CSI.get("data-aided" if csi == "estimated" and curve.code[TOOLKIT] else csi, csi)


def _receivers(curves: list[Curve]) -> str:
    texts = []
    for name in dict.fromkeys(curve.name for curve in curves):
        own = [curve for curve in curves if curve.name == name]
        keys = _Keys(own)
        waveforms = _listed([curve.waveform.upper() for curve in own])
        kind = keys["receiver.class"].partition(" with")[0] or keys["receiver.kind"]
        parts = (
            [f"{waveforms} with the {kind} receiver"] if not own[0].is_limit else [f"the outage limit of {waveforms}"]
        )
        parts += [f"at most {keys['receiver.iterations']} iterations"] * bool(keys["receiver.iterations"])
        parts.append(_listed([_csi(curve) for curve in own]))
        if "rrc" in keys.values("receiver.pulse") or any(curve.waveform == "oddm" for curve in own):
            parts.append(f"a root-raised-cosine pulse of roll-off {keys['receiver.rolloff'] or USUAL_ROLLOFF}")
        parts += ["synchronised by a preamble"] * ("preamble" in keys.values("receiver.sync"))
        texts.append(f"\u201c{name}\u201d ({', '.join(parts)})")
    return f"The curves are {_listed(texts, 'and')}."


def _statistics(curves: list[Curve]) -> str:
    stops = [Stop(**curve.stop) for curve in curves]

    def each(name: str) -> str:
        return _listed([_spelled(value) for stop in stops if (value := getattr(stop, name))])

    goals = [f"{each('frame_errors')} frame errors"] * bool(each("frame_errors"))
    goals += [f"a 95 % interval of {each('relative_width')} times the rate"] * bool(each("relative_width"))
    text = f"Each point ran until {_listed([*goals, each('max_frames') + ' frames'])}"
    text += f", and for at least {each('min_frames')} frames." if each("min_frames") != "1" else "."
    if any(curve.weighted for curve in curves):
        text += " Fading was importance-sampled, and the 95 % intervals of weighted rates are Korn and Graubard's."
    else:
        text += " The 95 % intervals of frame error rates are Clopper and Pearson's."
    return f"{text} Those of gains come from a bootstrap that resamples frames for all curves together."


def method(curves: list[Curve], version: str) -> str:
    start = f"The results come from Monte Carlo simulation with otfs-link {version}."
    paired = len({curve.name for curve in curves}) > 1 and not any(curve.weighted for curve in curves)
    shared = "All receivers saw the same channel draws." if paired else ""  # a tilt is each point's own
    channel = _by_kind(_channel, curves, "channel.class", "channel.file", "channel.paths")
    code = _by_kind(_code, curves, "code.length", "code.rate", "code.class", "code.encoder")
    keys = _Keys(curves)
    link = _frame(keys), channel, _motion(keys), _radios(curves), _stages(curves), code, _interleaver(curves)
    return " ".join(filter(None, [start, *link, _receivers(curves), shared, _statistics(curves)]))
