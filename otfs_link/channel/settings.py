"""The `[channel]` table of a study."""

import functools
import math
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from otfs_jit.memory import Array
from otfs_link.channel.fading import Fading
from otfs_link.channel.model import ChannelModel, Spread
from otfs_link.channel.path_file import PathTable, path_table, read_path_file
from otfs_link.channel.paths import Paths, snap_delays
from otfs_link.channel.profiles import Profile, ProfileName, named_profile, profile_of
from otfs_link.channel.sources import Listed, best_lead
from otfs_link.channel.taps import cut_share, warn_of_cut
from otfs_link.channel.terms import terms_bytes
from otfs_link.errors import StudyError, StudyWarning
from otfs_link.limits import MAX_GUARD, MAX_PATHS, MAX_WORK_BYTES
from otfs_link.settings import Real, Settings, Whole
from otfs_link.waveform.grid import Grid

_LIGHT_KMH = 299_792_458 * 3.6
_NOMINAL_DELAY_SPREAD_NS = 100.0
_SOURCES = ("profile", "paths", "file", "delays_ns")
_DOPPLER_KEYS = ("max_doppler_bins", "max_doppler_hz", "speed_kmh")

Size = Annotated[Real, Field(ge=0, le=1e15)]
Signed = Annotated[Real, Field(ge=-1e15, le=1e15)]


def _as_pair(gain: Any) -> Any:
    return (gain.real, gain.imag) if isinstance(gain, int | float | complex) and not isinstance(gain, bool) else gain


class FixedPath(Settings):
    gain: Annotated[tuple[Signed, Signed], BeforeValidator(_as_pair)]
    delay_samples: Size = 0.0
    doppler_bins: Signed = 0.0


class Channel(ChannelModel):
    """docs/study-file.md describes the keys."""

    profile: ProfileName | None = None
    paths: tuple[FixedPath, ...] | None = Field(default=None, min_length=1, max_length=MAX_PATHS)
    file: Path | None = None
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
        if self.delay_spread_ns != _NOMINAL_DELAY_SPREAD_NS and not (self.profile or "").startswith("tdl"):
            raise StudyError("applies only to the tdl profiles", "delay_spread_ns")
        if not self.fades and self._table is None:
            self._table = self._read_table()
        return self

    def _read_table(self) -> PathTable:
        if self.file is not None:
            try:
                return read_path_file(self.file)
            except StudyError as error:
                raise error.within("file") from None
        rows = [(path.delay_samples, path.doppler_bins, *path.gain) for path in self.paths or [FixedPath(gain=(1, 0))]]
        return path_table(
            dict(zip(("delay_samples", "doppler_bins", "gain_re", "gain_im"), np.array(rows).T, strict=True))
        )

    @property
    def fades(self) -> bool:
        return self.delays_ns is not None or self.profile not in (None, "awgn")

    @property
    def _rounds(self) -> bool:
        return self.delays == "rounded" if self.delays else self.fades

    @property
    def listed_channels(self) -> int:
        return 0 if self._table is None else self._table.starts.size - 1

    def _meaning(self) -> dict[str, Any]:
        keys = super()._meaning()
        if self._rounds == self.fades:
            keys.pop("delays", None)
        if self.file is not None and self._table is not None:
            keys["file"] = f"contents {self._table.digest}"
        return keys

    def _max_doppler_bins(self, grid: Grid) -> float:
        hertz = self.max_doppler_hz or (self.speed_kmh or 0) / _LIGHT_KMH * (self.carrier_hz or 0)
        return self.max_doppler_bins or hertz / grid.doppler_bin_hz

    def _profile(self, grid: Grid) -> Profile:
        if self.delays_ns and self.powers_db:
            return profile_of(np.array(self.delays_ns) * 1e-9 * grid.sample_rate_hz, self.powers_db)
        return named_profile(str(self.profile), grid.sample_rate_hz, self.delay_spread_ns)

    def _delays(self, grid: Grid) -> Array:
        delays = self._profile(grid).delays if self._table is None else self._table.delays_in_samples(grid)
        return np.floor(delays + 0.5) if self._rounds else snap_delays(delays)

    def spread(self, grid: Grid) -> Spread:
        delays = self._delays(grid)
        last_tap = grid.guard if self.last_tap is None else self.last_tap
        if not (delays % 1).any():
            last_tap = min(last_tap, int(delays.max()))
        if self._table is None:
            return Spread(last_tap, self._max_doppler_bins(grid))
        return Spread(last_tap, float(np.abs(self._table.dopplers_in_bins(grid)).max()))

    def check(self, grid: Grid) -> None:
        self._check_delays(grid)
        self._check_size(grid)
        if not self.fades and (self._max_doppler_bins(grid) or self.paths_per_tap > 1):
            message = "this channel does not fade, so the keys for its Doppler range and paths_per_tap have no effect"
            warnings.warn(message, StudyWarning, stacklevel=2)
        found, last_tap = _source(self, grid), self.spread(grid).last_tap
        delays, powers = found.profile[:2] if isinstance(found, Fading) else (found.delays, np.abs(found.gains) ** 2)
        stride = 1 + delays.size // MAX_PATHS
        warn_of_cut(cut_share(delays[::stride], powers[::stride], last_tap), last_tap)

    def _check_delays(self, grid: Grid) -> None:
        if (longest := self._delays(grid).max()) > grid.guard:
            what = "delay_samples" if self.paths else "delay"
            problem = f"a {what} of {longest:g} samples is beyond frame.guard = {grid.guard}"
            raise StudyError(f"{problem}, which must be at least {math.ceil(longest)}", self._given(_SOURCES)[0])
        if self.last_tap is not None and not longest <= self.last_tap <= grid.guard:
            raise StudyError(
                f"must lie between the longest delay, {longest:g}, and the guard, {grid.guard}", "last_tap"
            )

    def _check_size(self, grid: Grid) -> None:
        (last_tap, doppler), delays, source = self.spread(grid), self._delays(grid), self._given(_SOURCES)[0]
        if doppler > grid.samples / 2:
            problem = f"a Doppler of {doppler:g} bins is beyond half the sample rate, {grid.samples / 2:g} bins"
            raise StudyError(problem, self._given(_DOPPLER_KEYS)[0] if self.fades else source)
        count = delays.size * self.paths_per_tap if self._table is None else int(np.diff(self._table.starts).max())
        if count > MAX_PATHS:
            raise StudyError(f"makes {count} paths, past the limit of {MAX_PATHS}", "paths_per_tap")
        if terms_bytes(count, last_tap + 1, bool((delays % 1).any()), doppler, grid) > MAX_WORK_BYTES:
            problem = f"{count} paths on {last_tap + 1} taps need more than {MAX_WORK_BYTES >> 30} GB in this frame"
            raise StudyError(f"{problem}; use fewer paths, rounded delays or a lower last_tap", source)

    def draw(self, rng: np.random.Generator, grid: Grid, frame: int) -> Paths:
        return self.draw_tilted(rng, grid, frame, 0.0)[0]

    def draw_tilted(self, rng: np.random.Generator, grid: Grid, frame: int, tilt: float) -> tuple[Paths, float]:
        source = _source(self, grid)
        return source.draw(rng, tilt) if isinstance(source, Fading) else (source.draw(frame), 1.0)


@functools.lru_cache(maxsize=64)
def _source(channel: Channel, grid: Grid) -> Fading | Listed:
    delays, (last_tap, doppler) = channel._delays(grid), channel.spread(grid)
    if (table := channel._table) is not None:
        return Listed(table.gains, delays, table.dopplers_in_bins(grid), table.starts)
    _, powers, line_of_sight = channel._profile(grid)
    copies = np.full(delays.size, channel.paths_per_tap)
    copies[: int(line_of_sight)] = 1
    delays = delays + best_lead(delays, powers, last_tap)
    profile = Profile(np.repeat(delays, copies), np.repeat(powers / copies, copies), line_of_sight)
    return Fading(profile, doppler, channel.doppler_spectrum)
