"""Simulates a study's frames again: one in full, or many as a training set."""

from collections.abc import Iterable

import numpy as np

from otfs_jit import from_user, running_on, to_host
from otfs_link.base.checks import finite_array, whole_number
from otfs_link.base.limits import MAX_FRAMES, MAX_SNR_DB, MAX_WORK_BYTES
from otfs_link.base.settings import suggestion
from otfs_link.errors import StudyError
from otfs_link.link.devices import in_batches
from otfs_link.link.replayed import Frames, Replay
from otfs_link.link.scenario import Scenario
from otfs_link.link.trial import Received, Trial
from otfs_link.ops.arrays import public, unpack
from otfs_link.ops.mapper import map_bits
from otfs_link.phy.chain import Chain
from otfs_link.phy.channel.models.tilt import PLAIN, Tilt
from otfs_link.phy.channel.realisation import on_grid
from otfs_link.phy.receivers.base import Receiver
from otfs_link.phy.receivers.decisions import Iteration
from otfs_link.phy.waveform.symbols import Symbols
from otfs_link.study.keys.study import Study
from otfs_link.study.running.tilt import tune_tilt

_MOST_DRAWN_BYTES = 8 * MAX_WORK_BYTES


def _received(trial: Trial, chain: Chain, snr_db: float) -> Received:
    return trial.noisy_frames(chain, trial.send(chain, trial.propagation(chain)), snr_db)


def _frames(chain: Chain, received: Received) -> Frames:
    """Convert what was sent and received to the plain arrays that users see."""
    transmitter = chain.transmitter
    layout = chain.layout
    signal = received.frames
    channels = received.truth.channels
    if signal.unframed and layout.is_periodic:
        samples = layout.guard.without_prefixes(signal.unframed.serial)
    else:
        samples = layout.guard.in_time_order(unpack(signal.blocks, layout.blocks))
    assert received.info is not None
    bits = transmitter.coded_bits(received.info)
    return Frames(
        bits=to_host(transmitter.in_symbol_order(bits) < 0).astype(np.uint8),
        symbols=to_host(from_user(Symbols(layout, map_bits(bits, transmitter.constellation)).values)),
        received=public(to_host(samples) * signal.scale[:, None, None]),
        channels=[on_grid(channels[frame], layout.grid) for frame in range(len(bits))],
        weights=channels.weights,
    )


def _point(study: Study, snr_db: float, name: str | None) -> tuple[Scenario, Receiver, float, Tilt]:
    """Check a user's choice of a point, and return its scenario, receiver, SNR and tilt."""
    if study.sweep:
        raise StudyError('pick the swept values first, with study.vary({"sweep": None, key: value})', "sweep")
    by_name = {each.name: each for each in study.receiver}
    if name is not None and name not in by_name:
        raise ValueError(f"the study has no receiver {name!r}; {suggestion(name, by_name)}")
    receiver = by_name[name] if name else study.receiver[0]
    scenario = Scenario(study._for(receiver), study.channel, study.seed)
    if abs(snr := round(float(finite_array("snr_db", snr_db, float, ())), 9)) > MAX_SNR_DB:
        raise ValueError(f"snr_db must be from -{MAX_SNR_DB} to {MAX_SNR_DB}, not {snr_db}")
    tilt = tune_tilt(scenario, receiver, snr) if study.sampling.method == "importance" else PLAIN
    return scenario, receiver, snr, tilt


@running_on(None)
def replay(study: Study, frame: int, *, snr_db: float, receiver: str | None = None) -> Replay:
    """Simulate frame number `frame` exactly as `run` does, for the named receiver or else the first."""
    scenario, chosen, snr, tilt = _point(study, snr_db, receiver)
    return replayed(scenario, chosen, snr, tilt, whole_number("frame", frame, 0, MAX_FRAMES))


def replayed(scenario: Scenario, receiver: Receiver, snr_db: float, tilt: Tilt, frame: int) -> Replay:
    trial = Trial(scenario, np.array([frame]), tilt)
    trace: list[Iteration] = []
    chain = scenario.chain(receiver)
    received = _received(trial, chain, snr_db)
    observations = chain.observe(received.frames, received.noise, received.truth)
    (record,) = trial.decode(chain, received, observations, snr_db, trace)
    sent = _frames(chain, received)
    counts = {name: record[name].item() for name in ("codeword_errors", "bit_errors", "weight", "transmissions")}
    arrays = sent.symbols[0], sent.bits[0], sent.received[0]
    return Replay(sent.channels[0], *arrays, trace, bool(record["frame_error"]), **counts)


@running_on(None)
def draw_frames(study: Study, frames: Iterable[int], *, snr_db: float, receiver: str | None = None) -> Frames:
    """The study's own `frames`, such as `range(1000)`, stacked and not detected: `.bits`, `.symbols`, `.received`,
    `.channels` and `.weights`. They have the waveform and the pilots of the named receiver, or else the first."""
    if not isinstance(frames, Iterable):
        raise ValueError(f"frames must list frame numbers, such as range(1000), not {frames!r}")
    scenario, chosen, snr, tilt = _point(study, snr_db, receiver)
    chain = scenario.chain(chosen)
    given = frames if isinstance(frames, range) else list(frames)
    if len(given) * 32 * chain.layout.guard.samples * max(study.antennas.shape) > _MOST_DRAWN_BYTES:
        limit_gb = _MOST_DRAWN_BYTES >> 30
        raise ValueError(f"frames: {len(given)} of them take more than {limit_gb} GB; draw them in parts")
    numbers = np.array([whole_number("frames", frame, 0, MAX_FRAMES) for frame in given] or [0])

    def draw(own: slice) -> Frames:
        return _frames(chain, _received(Trial(scenario, numbers[own], tilt), chain, snr))

    parts = in_batches(chain, numbers.size, draw)
    names = ("bits", "symbols", "received", "weights")
    channels = [each for part in parts for each in part.channels]
    stacked = {name: np.concatenate([getattr(part, name) for part in parts])[: len(given)] for name in names}
    return Frames(channels=channels[: len(given)], **stacked)
