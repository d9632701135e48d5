"""The laws. Each takes a `Bench`, and for every check that it makes yields None, or a sentence on the breach.

Receivers share their frames, so rates are compared frame by frame, by the sign test. A first look takes few frames.
Only what looks wrong there gets more, which are new, and must then be beyond chance.
"""

import itertools
import math
import warnings

import numpy as np
from scipy import stats

import otfs_link as ol
from otfs_jit import running_on
from otfs_link.link.devices import check_supported
from otfs_link.ops.devices import open_device
from otfs_link.ops.streams import FrameStreams
from otfs_link.phy.channel.models.tilt import PLAIN
from otfs_link.phy.estimation.estimator import estimator_for
from otfs_link.study.plausibility import FLOOR_MARGIN_DB
from otfs_link.study.running.tasks import Batch
from tests.helpers import SIGMAS, frames, quick_run, scenario_of
from tests.laws.studies import HIGHEST_SNR_DB, random_keys

FIRST_LOOK = range(24)
FURTHER_LOOKS = range(24, 88), range(88, 216), range(216, 536)
FLOOR_LOOKS = range(1500), range(1500, 4500), range(4500, 13_500)
"""They find a floor of 0.3 % in 49 studies of 50."""
CHANCE = stats.norm.sf(SIGMAS)
MARGIN_DB = 1
"""For two receivers whose frames differ in their pilots or their length, and so in their codewords."""
FLOOR_SNR_DB, PILOTS_DB = 45, 6
"""An estimate may cost so much at a high SNR, where pilots are few."""
DISTORTIONS = (
    "amplifier",
    "backoff_db",
    "phase_noise",
    "carrier_hz",
    "linewidth_hz",
    "adc_bits",
    "iq_gain_db",
    "iq_phase_deg",
)
OFFSETS = "frequency_offset_hz", "max_frequency_offset_hz", "timing_offset_samples", "max_timing_offset_samples"


def without(table, *keys):
    return {key: value for key, value in table.items() if key not in keys}


class Bench:
    """A study, by its keys or its number among the random ones, and its frames' records.

    A `thorough` one takes the frames that a low floor needs.
    """

    def __init__(self, number, keys=None, *, thorough=False):
        self.number, self.keys, self.thorough = number, keys or random_keys(number), thorough
        self.study = ol.Study(**self.keys)
        self.scenario, self.snrs = scenario_of(self.study), self.study.snr_db
        self.receivers = {receiver.name: receiver for receiver in self.study.receiver}
        first = self.keys["receiver"][0]
        if first["csi"] == "perfect":  # the limit has no frames with an estimator's pilots
            (self.receivers["outage"],) = ol.Study(**self.keys | {"receiver": first | {"kind": "outage"}}).receiver
        chain = self.scenario.chain(self.receivers["lmmse"])
        self.transmitter, self.distorts, self.has_preamble = chain.transmitter, chain.radios.distort, bool(chain.sync)
        self._records = {}

    def variant(self, receiver=(), dropped=(), **tables):
        """With these keys for `lmmse` and `soft-turbo`, without those `dropped` from them and from the radio, and with
        these tables. It is None if such a study is refused."""
        receivers = [without(each, *dropped) | dict(receiver) for each in self.keys["receiver"][:2]]
        keys = self.keys | {"receiver": receivers, "radio": without(self.keys.get("radio", {}), *dropped)} | tables
        try:
            return Bench(self.number, keys, thorough=self.thorough)
        except ol.StudyError:
            return None

    def simulate(self, points, numbers):
        job = [(self.scenario, self.receivers[name]) for name, _ in points]
        batch = Batch([(index, snr) for index, (_, snr) in enumerate(points)], numbers.start, numbers.stop, PLAIN)
        with running_on(open_device(self.scenario.device)):
            chunks = batch.run(job)
        for point, chunk in zip(points, chunks, strict=True):
            self._records[*point, numbers] = chunk.records()

    def records(self, name, snr_db, numbers):
        if (name, snr_db, numbers) not in self._records:
            self.simulate([(name, snr_db)], numbers)
        return self._records[name, snr_db, numbers]

    def breach(self, better, worse, of=None, *, is_floor=False):
        """A sentence, if the point `better`, a name and an SNR, loses more frames than `worse` beyond chance.

        The `worse` point may be one `of` another bench.
        """

        def lost_alone(numbers):
            if not (one := self.records(*better, numbers)["frame_error"] > 0).any() and numbers is looks[0]:
                return 0, 0
            other = (of or self).records(*worse, numbers)["frame_error"] > 0
            return int((one & ~other).sum()), int((other & ~one).sum())

        looks = FLOOR_LOOKS if is_floor and self.thorough else (FIRST_LOOK, *FURTHER_LOOKS)
        own, others = lost_alone(looks[0])
        if own <= others:
            return None
        own = others = 0
        for numbers in looks[1:]:
            own, others = np.add((own, others), lost_alone(numbers))
            chance = stats.binom.sf(own - 1, own + others, 0.5)
            if chance < CHANCE:
                return f"in frames {looks[1][0]} to {numbers[-1]}, {better} alone loses {own}, and {worse} {others}"
            if chance >= 0.15:
                break
        return None


def a_run_gives_its_table(bench):
    results = quick_run(bench.study.vary({"stop": frames(1)}))
    for record in results:
        is_sound = 0 <= record["fer_low"] <= record["fer"] <= record["fer_high"] <= 1 and math.isfinite(record["nmse"])
        yield None if is_sound else f"a row is {record}"
        alone = bench.records(record["receiver"], record["snr_db"], FIRST_LOOK)[:1]
        if record["bit_errors"] != alone["bit_errors"].sum():
            yield f"{record['receiver']} at {record['snr_db']} dB counts otherwise in another batch"


def soft_turbo_loses_no_more_than_lmmse(bench):
    """Except without a code behind a converter. Its clipping is impulsive, and a loop grows sure of those errors."""
    for snr in bench.snrs if bench.transmitter.codewords or not bench.study.radio.adc_bits else ():
        for name in "soft-turbo", "soft-turbo, fewer":
            yield bench.breach((name, snr), ("lmmse", snr))


def no_receiver_beats_outage(bench):
    """Outage is the limit of long codes. One of n bits or symbols may beat it by the noise's luck, about 1 / sqrt(n)
    of the SNR for each standard deviation (Polyanskiy, Poor and Verdu)."""
    sent = bench.transmitter
    luck_db = 10 * math.log10(1 + 5 / math.sqrt(min(sent.info_bits, sent.layout.is_data.sum())))
    for receiver in bench.study.receiver if "outage" in bench.receivers else ():
        for snr in bench.snrs:
            yield bench.breach(("outage", snr + luck_db), (receiver.name, snr))


def _decodes(bench):
    """Whether it has a strong code. Without one a single null is a floor, and one that gets a warning never decodes."""
    sent = bench.transmitter
    return sent.codewords and not sent.coding.own and all("cannot be decoded" not in w for w in bench.study._warnings)


def _outlasts_the_channel(bench):
    """A preamble that outlasts the channel's coherence may mislead at any SNR. A study warns of that."""
    return any("at any SNR" in each for each in bench.study._warnings)


def soft_turbo_has_no_floor(bench):
    """With the true channel and no distortion, whatever the study itself has. Other floors are physics.

    - The Rake, `mpa`, `single-tap` and `ofdm` leave interference that no SNR removes, and so do an estimate and a
      radio's distortion.
    - A linear filter cannot part more layers than it has antennas, nor those on a line of sight alone.
    - Under a prefix, a channel whose strongest path changes has a few null directions. A waveform that spreads its
      symbols shares them out, which bounds their SINR at about the frame's length. That suffices for a few bits.
    """
    if not (bench := bench.variant({"csi": "perfect"}, DISTORTIONS)):
        return
    antennas, sent = bench.study.antennas, bench.transmitter
    has_nulls = sent.layout.geometry.preceded_by != "nothing" and sent.bits_per_sample > 3 * antennas.transmit
    parts_layers = antennas.transmit == 1 or (antennas.receive >= antennas.transmit and bench.study.channel.fades)
    if _decodes(bench) and not _outlasts_the_channel(bench) and parts_layers and not has_nulls:
        yield bench.breach(("soft-turbo", HIGHEST_SNR_DB), ("outage", HIGHEST_SNR_DB - 30), is_floor=True)


def the_true_channel_is_no_worse_than_an_estimate(bench):
    """With a code: without one, the frame that needs no pilots has more symbols that may fail. Pilots also leave fewer
    unknowns, which helps where layers outnumber the antennas, or delays pass the guard."""
    if bench.study.antennas.receive < bench.study.antennas.transmit or bench.transmitter.layout.grid.last_tap:
        return
    estimated = bench.variant({"csi": "estimated"}) if "outage" in bench.receivers else bench
    true = bench if "outage" in bench.receivers else bench.variant({"csi": "perfect"})
    for snr in bench.snrs[::2] if true and estimated and _decodes(true) else ():
        yield true.breach(("soft-turbo", snr + MARGIN_DB), ("soft-turbo", snr), estimated)


def an_estimate_has_no_floor_that_the_true_channel_lacks(bench):
    """Without distortion, and with no more layers than antennas and no delays beyond the guard.

    Near their sampling limit, pilots miss so much of the channel at any SNR that dense symbols cannot be decoded. One
    or two blocks leave no sample to measure the noise on. The data bound the first estimate of superimposed pilots, so
    only their usual share must do, and only for one layer.
    """
    estimated, true = (bench.variant({"csi": csi}, (*DISTORTIONS, "pilot_share")) for csi in ("data-aided", "perfect"))
    if not (estimated and true and _decodes(estimated) and _decodes(true)) or _outlasts_the_channel(estimated):
        return
    sent, estimator = estimated.transmitter, estimated.scenario.chain(estimated.receivers["lmmse"]).estimator
    layout, needed_sinr = sent.layout, 2 ** (sent.coding.rate * sent.constellation.bits)
    resolves = estimator_for(layout, estimator.modelled_spread.max_doppler_bins).unseen * needed_sinr < 0.05
    most_layers = 1 if layout.superimposed else bench.study.antennas.receive
    if resolves and layout.layers <= most_layers and layout.blocks > 2 and not layout.grid.last_tap:
        yield estimated.breach(
            ("soft-turbo", FLOOR_SNR_DB), ("soft-turbo", FLOOR_SNR_DB - PILOTS_DB), true, is_floor=True
        )


def _told_and_finding(bench):
    """The study whose receiver is told its timing, with no offsets, and one whose receiver finds it by a preamble."""
    told = bench.variant(dropped=("sync", "preamble_samples", *OFFSETS))
    if bench.has_preamble or not told or bench.number % 4:
        return told, bench if bench.has_preamble else None
    offsets = {"max_frequency_offset_hz": 2 * told.scenario.grid.subcarrier_spacing_hz, "max_timing_offset_samples": 50}
    return told, told.variant({"sync": "preamble"}, radio=told.keys["radio"] | offsets)


def told_timing_is_no_worse_than_a_preamble(bench):
    """Unless the channel lies between the samples, where only a receiver with a preamble moves its sampling phase."""
    told, finding = _told_and_finding(bench)
    if told and finding and _decodes(told) and (told.study.channel.fades and told.transmitter.layout.grid.is_all_pass):
        for snr in bench.snrs[::2]:
            yield told.breach(("soft-turbo", snr + MARGIN_DB), ("soft-turbo", snr), finding)


def a_preamble_adds_no_floor(bench):
    """With the true channel and no distortion, and at the same code rate."""
    bench = bench.variant({"csi": "perfect"}, DISTORTIONS)
    if not bench or "bits_per_sample" in bench.keys.get("transport", ()):
        return
    told, finding = _told_and_finding(bench)
    if told and finding and _decodes(finding) and not _outlasts_the_channel(finding):
        yield finding.breach(("soft-turbo", HIGHEST_SNR_DB), ("soft-turbo", HIGHEST_SNR_DB - 30), told, is_floor=True)


def one_channel_given_in_two_ways_has_one_curve(bench):
    """A delay or a Doppler that all paths share may be the channel's, or an offset between the radios."""
    channel, grid = bench.keys["channel"], bench.scenario.grid
    if bench.number % 2:
        hertz = 0.07 * grid.subcarrier_spacing_hz
        stated = channel.get("doppler_shift_hz", 0)
        ways = (channel | {"doppler_shift_hz": stated + hertz}, {}), (channel, {"frequency_offset_hz": hertz})
    else:
        channel = channel | {"delays": "fractional", "last_tap": channel.get("last_tap", grid.guard)}
        ways = (channel | {"shift_samples": 0.4}, {}), (channel | {"shift_samples": 0}, {"timing_offset_samples": 0.4})
    one, other = (bench.variant({"csi": "perfect"}, channel=own, radio=radio) for own, radio in ways)
    for first, second in itertools.permutations((one, other)) if one and other else ():
        yield first.breach(("lmmse", bench.snrs[1] + 0.1), ("lmmse", bench.snrs[1]), second)


def no_rate_rises_with_the_snr(bench):
    """On its floor, a receiver gains from a little noise, which keeps its first filter from forcing zeros and its LLRs
    from being sure of interference. So a simple receiver is held to its rate in the waterfall. Nothing is asked of
    LLRs that leave out the ICI on purpose, nor once the estimate's error has drowned the noise: a run warns of that."""
    for receiver in (each for each in bench.study.receiver if getattr(each, "llr", None) != "noise-only"):
        for lower, higher in itertools.pairwise(bench.snrs):
            records = bench.records(receiver.name, lower, FIRST_LOOK)
            most_error = 10 ** ((FLOOR_MARGIN_DB - lower) / 10) * records["channel_energy"].sum()
            if records["estimate_error"].sum() > most_error:
                break
            is_simple = receiver.name.startswith("simple")
            yield bench.breach((receiver.name, higher), (receiver.name, bench.snrs[0] if is_simple else lower))


def no_rate_rises_with_the_iterations(bench):
    """Except with the paper's own variance, which reads a residual that wrong decisions have emptied. It grows surer of
    them in each iteration, and HARQ keeps those LLRs."""
    for name, receiver in bench.receivers.items():
        if f"{name}, fewer" in bench.receivers and getattr(receiver, "variance", None) != "residual":
            for snr in bench.snrs:
                yield bench.breach((name, snr), (f"{name}, fewer", snr))


def importance_sampling_agrees_with_plain(bench):
    """At the first SNR of the waterfall where failures are the exception, for one study in four."""
    rare = (snr for snr in bench.snrs[:2] if bench.records("lmmse", snr, FIRST_LOOK)["frame_error"].mean() < 0.2)
    if not bench.study.channel.fades or bench.number % 4 or (snr := next(rare, None)) is None:
        return
    keys = {"snr_db": snr, "receiver": bench.keys["receiver"][0], "stop": frames(300)}
    (tilted,) = quick_run(bench.study.vary(keys | {"sampling.method": "importance"}))
    if math.isnan(tilted["fer"]):  # it has said that it cannot tell
        return
    failed = np.concatenate([bench.records("lmmse", snr, numbers)["frame_error"] for numbers in FURTHER_LOOKS])
    plain = stats.binomtest(int(failed.sum()), failed.size).proportion_ci(1 - 2 * CHANCE)
    low, high = (tilted["fer"] + (tilted[end] - tilted["fer"]) * SIGMAS / 1.96 for end in ("fer_low", "fer_high"))
    agrees = high >= plain.low and low <= plain.high
    yield None if agrees else f"at {snr} dB the FER is {tilted['fer']:.3g} tilted, and {failed.mean():.3g} plain"


def _lost_by_link(bench, receiver, snr, found, bits):
    lost = (found.bits != bits).any(axis=1) | (~found.solved & ("transport" in bench.keys))
    counted = bench.records(receiver.name, snr, FIRST_LOOK)["first_error"] > 0
    may_tip = 0.5 if found.iterations.max() > 1 else 0.1
    agrees = (lost != counted).sum() <= 2 + may_tip * min(counted.sum(), (~counted).sum())
    sentence = f"{receiver.name} at {snr} dB loses {np.flatnonzero(lost)}, and the study {np.flatnonzero(counted)}"
    yield None if agrees else sentence


def _more_than_noise(left, link, snr, rounding=1e-9):
    """A link sends no frame before, which would reach the first samples. Coloured noise has fewer free samples."""
    left, noise = left[..., link.grid.last_tap or 0 :], 10 ** (-snr / 10)
    independent = left.size / (4 if link._chain.layout.is_periodic else 1)
    if abs((share := np.mean(np.abs(left) ** 2) / noise) - 1) > SIGMAS / math.sqrt(independent) + rounding / noise:
        yield f"at {snr} dB the study's frames differ from the link's by {share:.3f} times the noise"


def tap_into(arrived):
    class Tap(ol.Stage):
        end = "receiver"

        def apply(self, signal, grid, rng):
            arrived.append(signal)
            return signal

    return Tap()


def _a_link_has_the_studys_radios(bench):
    """On what reaches the study's receiver. A link cannot add a delay to the channel's own, and cuts tails twice."""
    arrived = []
    keys, study, radio = bench.keys, bench.study, bench.study.radio
    receiver, snr = study.receiver[bench.number % len(study.receiver)], bench.snrs[bench.number % 3 - 1]
    tables = {table: keys.get(table) for table in ("frame", "code", "antennas", "transport", "radio", "stages")}
    link = ol.Link(**tables, receiver=receiver, spread=bench.scenario.spread, seed=keys["seed"])
    sender = link._chain.transmitter
    bits = sender.bits_of(sender.random_info(FrameStreams(keys["seed"], np.array(FIRST_LOOK))))
    ol.draw_frames(
        study.vary({"stages": [*study.stages, tap_into(arrived)]}), FIRST_LOOK, snr_db=snr, receiver=receiver.name
    )
    channels = ol.draw_frames(study.vary({"radio": None}), FIRST_LOOK, snr_db=snr, receiver=receiver.name).channels
    noise, is_delayed = 10 ** (-snr / 10), radio.latest_offset_samples or radio.clock_offset_ppm
    if not is_delayed:
        left = np.array(arrived) - ol.propagate(link.transmit(bits), channels, link.grid)
        # A link mixes the samples, where a study shifts the filter's spectrum too.
        yield from _more_than_noise(
            left, link, snr, 1e-4 if radio.has_offsets and link._chain.layout.is_periodic else 1e-9
        )
    if not is_delayed or receiver.csi != "perfect":
        found = link.receive(arrived, noise, channels if receiver.csi == "perfect" else None)
        yield from _lost_by_link(bench, receiver, snr, found, bits)


def _a_link_finds_the_studys_frames(bench):
    """In what reaches the study's receiver, if it estimates the channel. Else in the frames that the study cut out."""
    arrived = []
    keys, study = bench.keys, bench.study
    receiver, snr = study.receiver[bench.number % len(study.receiver)], bench.snrs[bench.number % 3 - 1]
    tables = {table: keys.get(table) for table in ("frame", "code", "antennas", "transport", "radio")}
    link = ol.Link(**tables, receiver=receiver, spread=bench.scenario.spread, seed=keys["seed"])
    sender = link._chain.transmitter
    bits = sender.bits_of(sender.random_info(FrameStreams(keys["seed"], np.array(FIRST_LOOK))))
    staged = study.vary({"stages": [*study.stages, tap_into(arrived)]})
    drawn = ol.draw_frames(staged, FIRST_LOOK, snr_db=snr, receiver=receiver.name)
    ends_in_time = not (study.radio.has_sinc_tails or link.grid.last_tap)  # within the link's samples
    if receiver.csi != "perfect" and ends_in_time and not bench.distorts:
        found = link.receive(np.array(arrived)[..., : link.samples], 10 ** (-snr / 10))
        yield from _lost_by_link(bench, receiver, snr, found, bits)
    elif "radio" not in keys and not bench.records(receiver.name, snr, FIRST_LOOK)["missed"].any():
        found = link.receive(drawn.received, 10 ** (-snr / 10), drawn.channels if receiver.csi == "perfect" else None)
        yield from _lost_by_link(bench, receiver, snr, found, bits)


def a_link_agrees_with_the_study(bench):
    """On the study's own frames, in their first transmission. A link expands the channel in its own way, and
    rounding may tip a frame that hardly decodes, the more so in a loop."""
    if "sync" in bench.keys["receiver"][0]:
        yield from _a_link_finds_the_studys_frames(bench)
        return
    if "radio" in bench.keys:
        yield from _a_link_has_the_studys_radios(bench)
        return
    keys, scenario, numbers = bench.keys, bench.scenario, np.array(FIRST_LOOK)
    receiver, snr = bench.study.receiver[bench.number % len(bench.study.receiver)], bench.snrs[bench.number % 3 - 1]
    tables = {table: keys.get(table) for table in ("frame", "code", "antennas", "transport")}
    link = ol.Link(**tables, receiver=receiver, spread=scenario.spread)
    drawn = ol.draw_frames(bench.study, FIRST_LOOK, snr_db=snr, receiver=receiver.name)
    sender = ol.Link(**tables, receiver=receiver, spread=scenario.spread, stages=keys.get("stages"), seed=keys["seed"])
    bits = link._chain.transmitter.bits_of(link._chain.transmitter.random_info(FrameStreams(scenario.seed, numbers)))
    noise = 10 ** (-snr / 10)

    arrived = ol.propagate(sender.transmit(bits), drawn.channels, link.grid)
    layout = link._chain.layout
    guard = layout.guard
    kept = (
        guard.without_prefixes(arrived) if layout.is_periodic else guard.in_time_order(guard.geometry.gather(arrived))
    )
    yield from _more_than_noise(drawn.received - kept[..., : drawn.received.shape[-1]], link, snr)

    found = link.receive(drawn.received, noise, drawn.channels if receiver.csi == "perfect" else None)
    yield from _lost_by_link(bench, receiver, snr, found, bits)


class Idle(ol.Stage):
    end = "transmitter"

    def apply(self, signal, grid, rng):
        return signal


class IdleAtTheReceiver(Idle):
    end = "receiver"


def a_stage_that_does_nothing_changes_no_count(bench):
    """A study with a stage sends a time signal through the channel, and one without takes the fused path."""
    receiver, snr = bench.study.receiver[bench.number % len(bench.study.receiver)], bench.snrs[bench.number % 2]
    stages = [[Idle()], [IdleAtTheReceiver()], [Idle(), IdleAtTheReceiver()]][bench.number % 3]
    staged = bench.study.vary({"stages": [*bench.study.stages, *stages]})
    (chunk,) = Batch([(0, snr)], FIRST_LOOK.start, FIRST_LOOK.stop, PLAIN).run([(scenario_of(staged), receiver)])
    changed = np.flatnonzero(chunk.records() != bench.records(receiver.name, snr, FIRST_LOOK))
    yield f"{stages} changes the frames {changed} of {receiver.name} at {snr} dB" if changed.size else None


def on_a_device(bench, device):
    """The bench without what only the CPU runs, on the CPU and on the `device`. It is None if that is refused."""
    kept = [each for each in bench.keys["receiver"] if each["kind"] != "mpa"]
    receivers = [without(each, "sync", "preamble_samples", "domain") for each in kept]
    keys = without(bench.keys, "radio", "stages") | {"receiver": receivers}
    try:
        here, there = Bench(bench.number, keys), Bench(bench.number, keys)
        check_supported(device, there.scenario.tables, there.scenario.chain(there.receivers["lmmse"]))
    except ol.StudyError:
        return None
    there.scenario.device = device
    return here, there


def a_device_loses_the_frames_that_the_cpu_loses(bench, device="torch"):
    """Rounding may tip a frame that hardly decodes, the more so in a loop."""
    if not (both := on_a_device(bench, device)):
        return
    snr = bench.snrs[bench.number % 2]
    for name in both[0].receivers:
        here, there = (each.records(name, snr, FIRST_LOOK) for each in both)
        lost = here["frame_error"] > 0
        may_tip = 0.25 if here["iterations"].max() > 1 else 0.05
        tipped = np.flatnonzero(lost != (there["frame_error"] > 0))
        agrees = tipped.size <= 1 + may_tip * min(lost.sum(), (~lost).sum())
        yield None if agrees else f"{name} at {snr} dB ends the frames {tipped} otherwise on {device}"


LAWS = (
    a_run_gives_its_table,
    soft_turbo_loses_no_more_than_lmmse,
    no_receiver_beats_outage,
    soft_turbo_has_no_floor,
    the_true_channel_is_no_worse_than_an_estimate,
    an_estimate_has_no_floor_that_the_true_channel_lacks,
    told_timing_is_no_worse_than_a_preamble,
    a_preamble_adds_no_floor,
    one_channel_given_in_two_ways_has_one_curve,
    no_rate_rises_with_the_snr,
    no_rate_rises_with_the_iterations,
    importance_sampling_agrees_with_plain,
    a_link_agrees_with_the_study,
    a_stage_that_does_nothing_changes_no_count,
    a_device_loses_the_frames_that_the_cpu_loses,
)


def trial(number, *, thorough=False):
    """The names of the laws that applied to random study `number`, and their breaches.

    Any warning but a study's own counts as a crash.
    """
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ol.StudyWarning)
        bench = Bench(number, thorough=thorough)
        bench.simulate([(receiver.name, snr) for snr in bench.snrs for receiver in bench.study.receiver], FIRST_LOOK)
        checks = [(law.__name__, breach) for law in LAWS for breach in law(bench)]
    return {name for name, _ in checks}, [f"{name}: {breach}" for name, breach in checks if breach]
