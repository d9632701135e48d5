"""The channels that a study file can name: the keys of `[channel]`, and their draws on a grid."""

import dataclasses
import functools
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from otfs_jit import Array
from otfs_link.base.delays import snap_delays
from otfs_link.base.limits import MAX_GUARD, MAX_PATHS
from otfs_link.base.settings import Real, Settings, Whole
from otfs_link.errors import StudyError, warn
from otfs_link.io.paths.columns import Columns
from otfs_link.io.paths.reader import read_path_file
from otfs_link.io.paths.table import EVERY_ANTENNA, PathTable, path_table
from otfs_link.link.channel.listed import Listed
from otfs_link.phy.channel.antennas import MAX_RECEIVE, MAX_TRANSMIT, Antennas
from otfs_link.phy.channel.models.base import ChannelModel, Dopplers, Spread, SpreadWithDopplers
from otfs_link.phy.channel.models.fading import Fading
from otfs_link.phy.channel.models.motion import Motion, moved, moved_paths
from otfs_link.phy.channel.models.profiles import SCALED_PROFILES, Profile, ProfileName, named_profile, profile_of
from otfs_link.phy.channel.models.survey import Survey
from otfs_link.phy.channel.models.tilt import Tilt
from otfs_link.phy.channel.models.trains import LIGHT_M_S, TRACKS, Train
from otfs_link.phy.channel.paths import Paths
from otfs_link.phy.channel.realisation import on_grid
from otfs_link.phy.channel.taps import best_lead, centring_shifts, needed_last_tap, whole_lead
from otfs_link.phy.waveform.grid import Grid, reaching

_LIGHT_KMH = LIGHT_M_S * 3.6
_TRACK_SAMPLES = 32
_FADING_TAP_PATHS = 20
_NOMINAL_DELAY_SPREAD_NS = 100.0
SOURCES = ("profile", "paths", "file", "delays_ns")
DOPPLER_KEYS = ("max_doppler_bins", "max_doppler_hz", "speed_kmh")
_ONE_ANTENNA = Antennas()

Size = Annotated[Real, Field(ge=0, le=1e15)]
Signed = Annotated[Real, Field(ge=-1e15, le=1e15)]


def _as_pair(gain: Any) -> Any:
    return (gain.real, gain.imag) if isinstance(gain, int | float | complex) and not isinstance(gain, bool) else gain


class FixedPath(Settings):
    gain: Annotated[tuple[Signed, Signed], BeforeValidator(_as_pair)]
    delay_samples: Size = 0.0
    delay_ns: Size | None = None
    doppler_bins: Signed = 0.0
    doppler_hz: Signed | None = None
    rx_antenna: Whole | None = Field(default=None, ge=0, le=MAX_RECEIVE)
    tx_antenna: Whole | None = Field(default=None, ge=0, le=MAX_TRANSMIT)


def _fixed_table(paths: tuple[FixedPath, ...]) -> PathTable:
    columns = {}
    for usual, other in ("delay_samples", "delay_ns"), ("doppler_bins", "doppler_hz"):
        key = other if any(getattr(path, other) is not None for path in paths) else usual
        if key == other and any(getattr(path, usual) for path in paths):
            raise StudyError(f"give either {usual} or {other}, the same for all paths")
        columns[key] = np.array([getattr(path, key) or 0.0 for path in paths])
    columns["gain_re"], columns["gain_im"] = np.array([path.gain for path in paths]).T
    for key in "rx_antenna", "tx_antenna":
        named = [getattr(path, key) for path in paths]
        columns[key] = np.array([EVERY_ANTENNA if each is None else each for each in named], float)
    return path_table(Columns(columns, {}), is_grouped=True)


def _as_antennas(given: Any) -> Antennas:
    if isinstance(given, Antennas):
        return given
    if not isinstance(given, Mapping):
        raise StudyError(f'must be a table of keys, such as {{"receive": 2}}, not {reprlib.repr(given)}', "antennas")
    try:
        return Antennas(**given)
    except StudyError as error:
        raise error.within("antennas") from None


def _usual_paths_per_tap(keys: dict[str, Any]) -> int:
    """A tap fades in time as a sum of paths, for which Sionna takes 20 too. The paper's taps have one path each."""
    if keys.get("delays_ns"):
        return min(_FADING_TAP_PATHS, MAX_PATHS // len(keys["delays_ns"]))
    return 1 if keys.get("profile") in (None, "awgn", "eva-9tap", *TRACKS) else _FADING_TAP_PATHS


class BuiltInChannel(ChannelModel):
    profile: ProfileName | None = None
    paths: tuple[FixedPath, ...] | None = Field(default=None, min_length=1, max_length=MAX_PATHS)
    file: Path | None = None
    frame_column: str | None = Field(default=None, max_length=200)
    order: Literal["random", "file"] = "random"
    normalise: Literal["mean", "each"] | None = None
    delays_ns: tuple[Size, ...] | None = Field(default=None, min_length=1, max_length=MAX_PATHS)
    powers_db: tuple[Annotated[Real, Field(ge=-300, le=300)], ...] | None = None
    delay_spread_ns: Size = _NOMINAL_DELAY_SPREAD_NS
    paths_per_tap: Whole = Field(default_factory=_usual_paths_per_tap, ge=1, le=MAX_PATHS)
    max_doppler_bins: Size | None = None
    max_doppler_hz: Size | None = None
    speed_kmh: Size | None = None
    carrier_hz: Annotated[Size, Field(gt=0)] | None = None
    doppler_spectrum: Literal["jakes", "uniform", "uniform-positive"] = "jakes"
    doppler_shift_hz: Signed | None = None
    doppler_rate_hz_per_s: Signed | None = None
    delays: Literal["fractional", "rounded"] = "fractional"
    last_tap: Whole | None = Field(default=None, ge=0, le=MAX_GUARD)
    _table: PathTable | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _is_one_channel(self) -> Self:
        source = given_key(self, SOURCES)
        _check_motion(self)
        if len(self.powers_db or ()) != len(self.delays_ns or ()):
            raise StudyError("needs one value for each of delays_ns", "powers_db")
        if not source:
            raise StudyError("give a profile, or paths, a file, or delays_ns with powers_db", "profile")
        if self.delay_spread_ns != _NOMINAL_DELAY_SPREAD_NS and self.profile not in SCALED_PROFILES:
            raise StudyError(
                "applies only to the tdl profiles tdl-a to tdl-e and ntn-tdl-a to ntn-tdl-d", "delay_spread_ns"
            )
        if self.file is None and (self.frame_column is not None or self.order != "random"):
            raise StudyError("applies only to a file", "frame_column" if self.order == "random" else "order")
        if self.normalise and is_drawn(self):
            raise StudyError("applies only to paths and files; a profile's mean gain is 1 already", "normalise")
        if not is_drawn(self) and self._table is None:
            self._table = self._read_table()
            warn_of_table(self)
        return self

    def _read_table(self) -> PathTable:
        try:
            if self.file is not None:
                return read_path_file(self.file, self.frame_column)
            return _fixed_table(self.paths or (FixedPath(gain=(1, 0)),))
        except StudyError as error:
            raise StudyError(error.problem, error.key or given_key(self, SOURCES)) from None

    @property
    def fades(self) -> bool:
        return self.delays_ns is not None or self.profile not in (None, "awgn", *TRACKS)

    @property
    def listed_channels(self) -> int:
        return 0 if self._table is None else self._table.starts.size - 1

    def _meaning(self) -> dict[str, Any]:
        keys = super()._meaning()
        if self.file is not None and self._table is not None:
            keys["file"] = f"contents {self._table.digest}"
            keys.pop("frame_column", None)  # the contents are grouped by it
        return keys

    def spread(self, grid: Grid) -> Spread:
        survey, _, last_tap, dopplers = placed(self, grid)
        has_filters = self.last_tap is None and bool((survey.delays % 1).any())
        return SpreadWithDopplers.of(last_tap, survey.max_doppler_bins, dopplers, self.last_tap or 0, has_filters)

    def draw(self, rng: np.random.Generator, grid: Grid, frame: int, *, antennas: Any = None) -> Paths:
        """A channel as a study with this `[antennas]` table draws it from `rng`. Of a file, it is number `frame`.

        Without `antennas`, a profile has one at each end, and paths or a file have those that they name.

        >>> from otfs_link import Channel
        >>> table = {"transmit": 2, "receive": 4, "correlation": 0.3}
        >>> Channel(profile="eva").draw(np.random.default_rng(0), Grid(64, 16, 7), 0, antennas=table).gains.shape
        (180, 4, 2)
        """
        keys = {} if antennas is None else {"antennas": antennas}  # a subclass's `draw_tilted` need not take them
        return self.draw_tilted(rng, grid, frame, 0.0, **keys)[0]

    def draw_tilted(
        self, rng: np.random.Generator, grid: Grid, frame: int, tilt: float, *, antennas: Any = None
    ) -> tuple[Paths, float]:
        source = placed(self, grid).source
        far = reaching(grid, self.last_tap or 0)
        arrays = _ONE_ANTENNA if antennas is None else _as_antennas(antennas)
        if not isinstance(source, Listed):
            stacked = (
                source.draw(arrays, [rng]) if isinstance(source, Train) else source.draw(arrays, 1, [rng], Tilt(tilt))
            )
            return on_grid(moved(stacked, grid, motion_of(self), 0).paths(0), far), float(stacked.weights[0])
        if antennas is not None:
            source.check_antennas(arrays, given_key(self, SOURCES))
        paths = source.paths(frame, source.table.antenna_shape if antennas is None else arrays.shape)
        return on_grid(moved_paths(paths, grid, motion_of(self), 0), far), 1.0


def given_key(channel: BuiltInChannel, keys: tuple[str, ...]) -> str:
    """The one of these rival keys that is set, or ""."""
    given = [key for key in keys if getattr(channel, key) is not None]
    if len(given) > 1:
        raise StudyError(f"give either this or {given[0]}, not both", given[1])
    return "".join(given)


def doppler_key(channel: BuiltInChannel) -> str:
    """The one that gives the highest Doppler. A train has a speed beside it."""
    beside_speed = channel.profile in TRACKS and given_key(channel, DOPPLER_KEYS[:2])
    return beside_speed or given_key(channel, DOPPLER_KEYS)


def _check_motion(channel: BuiltInChannel) -> None:
    if channel.profile in TRACKS and not channel.speed_kmh:
        raise StudyError("a train needs its speed, and max_doppler_hz or carrier_hz", "speed_kmh")
    if doppler_key(channel) == "speed_kmh" and channel.speed_kmh and channel.carrier_hz is None:
        other = ", or max_doppler_hz" * (channel.profile in TRACKS)
        raise StudyError(f"speed_kmh needs the carrier frequency{other}", "carrier_hz")


def in_frame_order(channel: ChannelModel, frames: Array, seed: int) -> Array:
    """The numbers by which these frames draw. A file's channels are shuffled, so that any stop samples them all."""
    if not isinstance(channel, BuiltInChannel) or channel.listed_channels < 2 or channel.order == "file":
        return frames
    places = frames % channel.listed_channels
    return frames - places + _shuffled(channel.listed_channels, seed)[places]


@functools.lru_cache(maxsize=4)
def _shuffled(count: int, seed: int) -> Array:
    return np.random.default_rng(seed).permutation(count)


def is_drawn(channel: BuiltInChannel) -> bool:
    """Whether it is a profile's or a train's, and not given path by path."""
    return channel.fades or channel.profile in TRACKS


def motion_of(channel: BuiltInChannel) -> Motion:
    return Motion(channel.doppler_shift_hz or 0.0, channel.doppler_rate_hz_per_s or 0.0)


def max_doppler_bins(channel: BuiltInChannel, grid: Grid) -> float:
    of_speed = (channel.speed_kmh or 0) / _LIGHT_KMH * (channel.carrier_hz or 0) * (doppler_key(channel) == "speed_kmh")
    hertz = channel.max_doppler_hz or of_speed
    return channel.max_doppler_bins or hertz / grid.doppler_bin_hz


def warn_of_table(channel: BuiltInChannel) -> None:
    for warning in channel._table.warnings if channel._table else ():
        warn(f"channel.{given_key(channel, SOURCES)}: {f'{channel.file.name}: ' if channel.file else ''}{warning}")


class Placed(NamedTuple):
    """A channel on one grid: its paths, where its draws come from, and its last tap."""

    survey: Survey
    source: Fading | Listed | Train
    last_tap: int
    dopplers: Dopplers


def _allowed_last_tap(channel: BuiltInChannel, grid: Grid) -> int:
    return grid.guard if channel.last_tap is None else channel.last_tap


def _last_tap(channel: BuiltInChannel, delays: Array, grid: Grid) -> int:
    """Whole delays end at the longest. Fractional ones end at the given last tap, or else where their filters do."""
    allowed = _allowed_last_tap(channel, grid)
    if not (delays % 1).any():
        return min(int(delays.max()), allowed)
    return min(needed_last_tap(delays.max(), grid), allowed) if channel.last_tap is None else allowed


def _placed_delays(channel: BuiltInChannel, given: Array, powers: Array, starts: Array, grid: Grid) -> Array:
    shift = channel.shift_samples
    delays = given + shift if isinstance(shift, float) else given
    delays = np.floor(delays + 0.5) if channel.delays == "rounded" else snap_delays(delays)
    last_tap = _allowed_last_tap(channel, grid)
    if shift == "auto" and not (is_drawn(channel) and grid.is_all_pass):
        return delays + centring_shifts(delays, powers, starts, last_tap, grid)
    if shift == "auto":
        delays = snap_delays(delays - delays.min())
    if not isinstance(shift, float) and is_drawn(channel) and (delays % 1).any():
        return snap_delays(delays + best_lead(delays, powers, last_tap, grid))
    return delays


def _placed_train(channel: BuiltInChannel, grid: Grid) -> Placed:
    """A train's channel.

    Its survey has the paths at even steps along the track, first where they lie furthest apart.
    """
    doppler = max_doppler_bins(channel, grid)
    train = Train(str(channel.profile), (channel.speed_kmh or 0) / 3.6, doppler, grid, channel.delays == "rounded")
    by_place = train.delays_and_powers(np.arange(_TRACK_SAMPLES) * TRACKS[train.profile][0] / _TRACK_SAMPLES)
    given, powers = (each.ravel() for each in by_place)
    if not isinstance(shift := channel.shift_samples, float):
        is_fractional = (train.placed(given) % 1).any()
        shift = whole_lead(given, powers, _allowed_last_tap(channel, grid), grid) if is_fractional else 0
    train = dataclasses.replace(train, shift_samples=shift)
    survey = Survey(
        given, train.placed(given), powers, np.arange(0, given.size + 1, given.size // _TRACK_SAMPLES), doppler
    )
    last_tap = _last_tap(channel, survey.delays, grid)
    of_one_path = Dopplers(doppler, train.change_bins / 2, "stated")
    return Placed(survey, train, last_tap, of_one_path if given.size == _TRACK_SAMPLES else Dopplers(0, doppler))


@functools.lru_cache(maxsize=64)
def placed(channel: BuiltInChannel, grid: Grid) -> Placed:
    survey, source, last_tap, dopplers = _placed_at_rest(channel, grid)
    if any(motion := motion_of(channel)):
        shift = motion.highest_bins(grid)
        change = Motion(0, motion.rate_hz_per_s).highest_bins(grid)
        survey = survey._replace(max_doppler_bins=survey.max_doppler_bins + shift)
        dopplers = Dopplers(dopplers.shift + shift, dopplers.width + change / 2, "stated")
    return Placed(survey, source, last_tap, dopplers)


def _placed_at_rest(channel: BuiltInChannel, grid: Grid) -> Placed:
    if channel.profile in TRACKS:
        return _placed_train(channel, grid)
    if (table := channel._table) is not None:
        scales = table.scales(channel.normalise)
        given = table.delays_in_samples(grid.sample_rate_hz)
        powers = table.powers * scales**2
        dopplers = table.dopplers_in_bins(grid.doppler_bin_hz)
        delays = _placed_delays(channel, given, powers, table.starts, grid)
        survey = Survey(given, delays, powers, table.starts, float(np.abs(dopplers).max()))
        firsts = np.unique(table.starts)[:-1]
        lows, highs = np.minimum.reduceat(dopplers, firsts), np.maximum.reduceat(dopplers, firsts)
        bounds = Dopplers(float(np.abs(lows + highs).max()) / 2, float((highs - lows).max()) / 2)
        listed = Listed(table.gains * scales, delays, dopplers, table)
        return Placed(survey, listed, _last_tap(channel, delays, grid), bounds)
    if channel.delays_ns and channel.powers_db:
        profile = profile_of(np.array(channel.delays_ns) * 1e-9 * grid.sample_rate_hz, channel.powers_db)
    else:
        profile = named_profile(str(channel.profile), grid.sample_rate_hz, channel.delay_spread_ns)
    given, powers, line_of_sight = profile
    delays = _placed_delays(channel, given, powers, np.array([0, given.size]), grid)
    if (paths := given.size * channel.paths_per_tap) > MAX_PATHS:
        raise StudyError(f"makes {paths} paths, past the limit of {MAX_PATHS}", "paths_per_tap")
    copies = np.full(delays.size, channel.paths_per_tap)
    copies[: int(line_of_sight)] = 1
    profile = Profile(np.repeat(delays, copies), np.repeat(powers / copies, copies), line_of_sight)
    doppler = max_doppler_bins(channel, grid)
    survey = Survey(np.repeat(given, copies), *profile[:2], np.array([0, copies.sum()]), doppler)
    last_tap = _last_tap(channel, delays, grid)
    fading = Fading(profile, doppler, channel.doppler_spectrum, last_tap, grid)
    return Placed(survey, fading, last_tap, Dopplers(0, doppler))
