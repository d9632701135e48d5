"""The `[channel]` table of a study."""

import functools
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from otfs_jit.memory import Array
from otfs_link.channel.antennas import MAX_RECEIVE, MAX_TRANSMIT, Antennas
from otfs_link.channel.checks.keys import check_keys, check_listed_antennas, doubt_table
from otfs_link.channel.files.columns import Columns
from otfs_link.channel.files.reader import read_path_file
from otfs_link.channel.files.table import EVERY_ANTENNA, PathTable, path_table
from otfs_link.channel.models.base import ChannelModel, Spread
from otfs_link.channel.models.fading import Fading
from otfs_link.channel.models.listed import Listed
from otfs_link.channel.models.profiles import Profile, ProfileName, named_profile, profile_of
from otfs_link.channel.models.survey import Survey
from otfs_link.channel.models.tilt import Tilt
from otfs_link.channel.paths import Paths, snap_delays
from otfs_link.channel.taps import best_lead, centring_shifts
from otfs_link.errors import StudyError
from otfs_link.limits import MAX_GUARD, MAX_PATHS
from otfs_link.settings import Real, Settings, Whole
from otfs_link.waveform.grid import Grid

_LIGHT_KMH = 299_792_458 * 3.6
_NOMINAL_DELAY_SPREAD_NS = 100.0
_SOURCES = ("profile", "paths", "file", "delays_ns")
_DOPPLER_KEYS = ("max_doppler_bins", "max_doppler_hz", "speed_kmh")
_ONE_ANTENNA = Antennas()

Size = Annotated[Real, Field(ge=0, le=1e15)]
Signed = Annotated[Real, Field(ge=-1e15, le=1e15)]


def _as_pair(gain: Any) -> Any:
    return (gain.real, gain.imag) if isinstance(gain, int | float | complex) and not isinstance(gain, bool) else gain


class FixedPath(Settings):
    gain: Annotated[tuple[Signed, Signed], BeforeValidator(_as_pair)]
    delay_samples: Size = 0.0
    doppler_bins: Signed = 0.0
    rx_antenna: Whole | None = Field(default=None, ge=0, le=MAX_RECEIVE)
    tx_antenna: Whole | None = Field(default=None, ge=0, le=MAX_TRANSMIT)

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: SerializerFunctionWrapHandler) -> Any:
        return {key: value for key, value in dump(self).items() if value is not None}


def _fixed_table(paths: tuple[FixedPath, ...]) -> PathTable:
    rows = np.array([(path.delay_samples, path.doppler_bins, *path.gain) for path in paths])
    columns = dict(zip(("delay_samples", "doppler_bins", "gain_re", "gain_im"), rows.T, strict=True))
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


class Channel(ChannelModel):
    """docs/study-file.md describes the keys."""

    profile: ProfileName | None = None
    paths: tuple[FixedPath, ...] | None = Field(default=None, min_length=1, max_length=MAX_PATHS)
    file: Path | None = None
    frame_column: str | None = Field(default=None, max_length=200)
    normalise: Literal["mean", "each"] | None = None
    delays_ns: tuple[Size, ...] | None = Field(default=None, min_length=1, max_length=MAX_PATHS)
    powers_db: tuple[Annotated[Real, Field(ge=-300, le=300)], ...] | None = None
    delay_spread_ns: Size = _NOMINAL_DELAY_SPREAD_NS
    paths_per_tap: Whole = Field(default=1, ge=1, le=MAX_PATHS)
    max_doppler_bins: Size | None = None
    max_doppler_hz: Size | None = None
    speed_kmh: Size | None = None
    carrier_hz: Annotated[Size, Field(gt=0)] | None = None
    doppler_spectrum: Literal["jakes", "uniform", "uniform-positive"] = "jakes"
    delays: Literal["rounded", "fractional"] | None = None
    last_tap: Whole | None = Field(default=None, ge=0, le=MAX_GUARD)
    _table: PathTable | None = PrivateAttr(default=None)

    def _given(self, keys: tuple[str, ...]) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _is_one_channel(self) -> Self:
        for keys in _SOURCES, _DOPPLER_KEYS:
            if len(given := self._given(keys)) > 1:
                raise StudyError(f"give either this or {given[0]}, not both", given[1])
        if len(self.powers_db or ()) != len(self.delays_ns or ()):
            raise StudyError("needs one value for each of delays_ns", "powers_db")
        if not self._given(_SOURCES):
            raise StudyError("give a profile, or paths, a file, or delays_ns with powers_db", "profile")
        if self.speed_kmh and self.carrier_hz is None:
            raise StudyError("speed_kmh needs the carrier frequency", "carrier_hz")
        if self.delay_spread_ns != _NOMINAL_DELAY_SPREAD_NS and not self._is_scaled:
            raise StudyError("applies only to the tdl profiles tdl-a to tdl-e", "delay_spread_ns")
        if self._optional("frame_column") is not None and self.file is None:
            raise StudyError("applies only to a file", "frame_column")
        if self._optional("normalise") and self.fades:
            raise StudyError("applies only to paths and files; a profile's mean gain is 1 already", "normalise")
        if not self.fades and self._table is None:
            self._table = self._read_table()
            doubt_table(self)
        return self

    def _read_table(self) -> PathTable:
        try:
            if self.file is not None:
                return read_path_file(self.file, self._optional("frame_column"))
            return _fixed_table(self.paths or (FixedPath(gain=(1, 0)),))
        except StudyError as error:
            raise StudyError(error.problem, error.key or self._source_key) from None

    @property
    def fades(self) -> bool:
        return self.delays_ns is not None or self.profile not in (None, "awgn")

    @property
    def listed_channels(self) -> int:
        return 0 if self._table is None else self._table.starts.size - 1

    @property
    def _source_key(self) -> str:
        return self._given(_SOURCES)[0]

    @property
    def _doppler_key(self) -> str | None:
        return next(iter(self._given(_DOPPLER_KEYS)), None)

    @property
    def _is_scaled(self) -> bool:
        return (self.profile or "").startswith("tdl-")

    @property
    def _rounds(self) -> bool:
        return self.delays == "rounded" if self.delays else self.fades

    @property
    def _shift(self) -> float | str | None:
        return self._optional("shift_samples")

    def _meaning(self) -> dict[str, Any]:
        keys = super()._meaning()
        if self._rounds == self.fades:
            keys.pop("delays", None)
        if self.file is not None and self._table is not None:
            keys["file"] = f"contents {self._table.digest}"
            keys.pop("frame_column", None)  # the contents are grouped by it
        return keys

    def _max_doppler_bins(self, grid: Grid) -> float:
        hertz = self.max_doppler_hz or (self.speed_kmh or 0) / _LIGHT_KMH * (self.carrier_hz or 0)
        return self.max_doppler_bins or hertz / grid.doppler_bin_hz

    def _profile(self, grid: Grid) -> Profile:
        if self.delays_ns and self.powers_db:
            return profile_of(np.array(self.delays_ns) * 1e-9 * grid.sample_rate_hz, self.powers_db)
        return named_profile(str(self.profile), grid.sample_rate_hz, self.delay_spread_ns)

    def _window(self, grid: Grid) -> int:
        return grid.guard if self.last_tap is None else self.last_tap

    def _survey(self, grid: Grid) -> Survey:
        return _placed(self, grid)[0]

    def _source(self, grid: Grid) -> Fading | Listed:
        return _placed(self, grid)[1]

    def _placed_delays(self, given: Array, powers: Array, starts: Array, grid: Grid) -> Array:
        shift = self._shift
        delays = given + shift if isinstance(shift, float) else given
        delays = np.floor(delays + 0.5) if self._rounds else snap_delays(delays)
        if shift == "auto":
            return delays + centring_shifts(delays, powers, starts, self._window(grid))
        if shift is None and self.fades and (delays % 1).any():
            return delays + best_lead(delays, powers, self._window(grid))
        return delays

    def spread(self, grid: Grid) -> Spread:
        survey, last_tap = self._survey(grid), self._window(grid)
        if not (survey.delays % 1).any():
            last_tap = min(last_tap, int(survey.delays.max()))
        return Spread(last_tap, survey.max_doppler_bins)

    def open_ended(self, grid: Grid) -> bool:
        is_fractional = bool((self._survey(grid).delays % 1).any())
        return is_fractional and self.last_tap is None and type(self).spread is Channel.spread

    def draw(self, rng: np.random.Generator, grid: Grid, frame: int, *, antennas: Any = None) -> Paths:
        """The channel of frame number `frame`, as a study with this `[antennas]` table draws it from `rng`.

        Without `antennas`, a profile has one at each end, and paths or a file have those that they name.

        >>> table = {"transmit": 2, "receive": 4, "correlation": 0.3}
        >>> Channel(profile="eva").draw(np.random.default_rng(0), Grid(64, 16, 7), 0, antennas=table).gains.shape
        (9, 4, 2)
        """
        keys = {} if antennas is None else {"antennas": antennas}  # a subclass's `draw_tilted` need not take them
        return self.draw_tilted(rng, grid, frame, 0.0, **keys)[0]

    def draw_tilted(
        self, rng: np.random.Generator, grid: Grid, frame: int, tilt: float, *, antennas: Any = None
    ) -> tuple[Paths, float]:
        source = self._source(grid)
        arrays = _ONE_ANTENNA if antennas is None else _as_antennas(antennas)
        if isinstance(source, Fading):
            stacked, weights, _ = source.draw(arrays, 1, [rng], Tilt(tilt))
            return stacked.paths(0), float(weights[0])
        assert self._table is not None
        if antennas is None:
            return source.paths(frame, self._table.antenna_shape), 1.0
        check_listed_antennas(self, arrays)
        return source.paths(frame, arrays.shape), 1.0

    def check(self, grid: Grid) -> None:
        check_keys(self, grid)


@functools.lru_cache(maxsize=64)
def _placed(channel: Channel, grid: Grid) -> tuple[Survey, Fading | Listed]:
    """The channel on one grid: its paths, and where its draws come from."""
    if (table := channel._table) is not None:
        scales, given = table.scales(channel._optional("normalise")), table.delays_in_samples(grid)
        powers, dopplers = table.powers * scales**2, table.dopplers_in_bins(grid)
        delays = channel._placed_delays(given, powers, table.starts, grid)
        survey = Survey(given, delays, powers, table.starts, float(np.abs(dopplers).max()))
        return survey, Listed(table.gains * scales, delays, dopplers, table.starts, table.antennas)
    given, powers, line_of_sight = channel._profile(grid)
    delays = channel._placed_delays(given, powers, np.array([0, given.size]), grid)
    if given.size * channel.paths_per_tap > MAX_PATHS:
        problem = f"makes {given.size * channel.paths_per_tap} paths, past the limit of {MAX_PATHS}"
        raise StudyError(problem, "paths_per_tap")
    copies = np.full(delays.size, channel.paths_per_tap)
    copies[: int(line_of_sight)] = 1
    profile = Profile(np.repeat(delays, copies), np.repeat(powers / copies, copies), line_of_sight)
    doppler = channel._max_doppler_bins(grid)
    survey = Survey(np.repeat(given, copies), *profile[:2], np.array([0, copies.sum()]), doppler)
    return survey, Fading(profile, doppler, channel.doppler_spectrum, channel._window(grid))
