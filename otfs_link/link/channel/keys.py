"""The keys of the `[channel]` table, and the rules among them that hold on any grid."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from otfs_link.base.limits import MAX_GUARD, MAX_PATHS
from otfs_link.base.settings import Real, Settings, Whole
from otfs_link.errors import StudyError, warn
from otfs_link.io.paths.columns import Columns
from otfs_link.io.paths.reader import read_path_file
from otfs_link.io.paths.table import EVERY_ANTENNA, PathTable, path_table
from otfs_link.link.channel.antennas import MAX_RECEIVE, MAX_TRANSMIT
from otfs_link.link.channel.model import ChannelModel
from otfs_link.phy.channel.models.profiles import SCALED_PROFILES, ProfileName
from otfs_link.phy.channel.models.trains import TRACKS

_FADING_TAP_PATHS = 20
_NOMINAL_DELAY_SPREAD_NS = 100.0

Size = Annotated[Real, Field(ge=0, le=1e15)]
Signed = Annotated[Real, Field(ge=-1e15, le=1e15)]


def _as_pair(gain: object) -> object:
    return (gain.real, gain.imag) if isinstance(gain, int | float | complex) and not isinstance(gain, bool) else gain


class FixedPath(Settings):
    """This is one entry of `paths`."""

    gain: Annotated[tuple[Signed, Signed], BeforeValidator(_as_pair)]
    delay_samples: Size = 0.0
    delay_ns: Size | None = None
    doppler_bins: Signed = 0.0
    doppler_hz: Signed | None = None
    rx_antenna: Whole | None = Field(default=None, ge=0, le=MAX_RECEIVE)
    tx_antenna: Whole | None = Field(default=None, ge=0, le=MAX_TRANSMIT)


def _fixed_table(paths: tuple[FixedPath, ...]) -> PathTable:
    """Return the table that a file of these paths would give."""
    columns = {}
    for usual, other in ("delay_samples", "delay_ns"), ("doppler_bins", "doppler_hz"):
        key = other if any(getattr(path, other) is not None for path in paths) else usual
        if key == other and any(getattr(path, usual) for path in paths):
            raise StudyError(f"give either {usual} or {other}, the same for all paths")
        columns[key] = np.array([getattr(path, key) or 0.0 for path in paths])
    columns["gain_re"], columns["gain_im"] = np.array([path.gain for path in paths]).T
    for key in "rx_antenna", "tx_antenna":
        columns[key] = np.nan_to_num(np.array([getattr(path, key) for path in paths], float), nan=EVERY_ANTENNA)
    return path_table(Columns(columns, {}), is_grouped=True)


def _usual_paths_per_tap(keys: dict[str, Any]) -> int:
    """A tap fades in time as a sum of paths, for which Sionna takes 20 too. The paper's taps have one path each."""
    if keys.get("delays_ns"):
        return min(_FADING_TAP_PATHS, MAX_PATHS // len(keys["delays_ns"]))
    return 1 if keys.get("profile") in (None, "awgn", "eva-9tap", *TRACKS) else _FADING_TAP_PATHS


class ChannelKeys(ChannelModel):
    """These keys describe a fading profile, a train, or channels that are given path by path in a `_table`."""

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
        source = source_key(self)
        if self.profile in TRACKS and not self.speed_kmh:
            raise StudyError("a train needs its speed, and max_doppler_hz or carrier_hz", "speed_kmh")
        if doppler_key(self) == "speed_kmh" and self.speed_kmh and self.carrier_hz is None:
            other = ", or max_doppler_hz" if self.profile in TRACKS else ""
            raise StudyError(f"speed_kmh needs the carrier frequency{other}", "carrier_hz")
        if len(self.powers_db or ()) != len(self.delays_ns or ()):
            raise StudyError("needs one value for each of delays_ns", "powers_db")
        if not source:
            raise StudyError("give a profile, or paths, a file, or delays_ns with powers_db", "profile")
        if self.delay_spread_ns != _NOMINAL_DELAY_SPREAD_NS and self.profile not in SCALED_PROFILES:
            problem = "applies only to the tdl profiles tdl-a to tdl-e and ntn-tdl-a to ntn-tdl-d"
            raise StudyError(problem, "delay_spread_ns")
        if self.file is None and (self.frame_column is not None or self.order != "random"):
            raise StudyError("applies only to a file", "frame_column" if self.order == "random" else "order")
        is_listed = source in ("paths", "file") or self.profile == "awgn"
        if self.normalise and not is_listed:
            raise StudyError("applies only to paths and files; a profile's mean gain is 1 already", "normalise")
        if is_listed and self._table is None:
            paths = self.paths or (FixedPath(gain=(1, 0)),)  # The "awgn" profile is this one path.
            try:
                self._table = read_path_file(self.file, self.frame_column) if self.file else _fixed_table(paths)
            except StudyError as error:
                raise StudyError(error.problem, error.key or source) from None
            warn_of_table(self)
        return self

    @property
    def fades(self) -> bool:
        return self.delays_ns is not None or self.profile not in (None, "awgn", *TRACKS)

    @property
    def listed_channels(self) -> int:
        """This is the number of channels that are given path by path, or 0 if the channels are drawn."""
        return 0 if self._table is None else self._table.starts.size - 1

    def _meaning(self) -> dict[str, Any]:
        keys = super()._meaning()
        if self.file and self._table:
            keys["file"] = f"contents {self._table.digest}"
            keys.pop("frame_column", None)  # The contents are already grouped by it.
        return keys


def _given_key(channel: ChannelKeys, *rivals: str) -> str:
    """Return the one of these keys that is set, or "" if none is."""
    given = [key for key in rivals if getattr(channel, key) is not None]
    if len(given) > 1:
        raise StudyError(f"give either this or {given[0]}, not both", given[1])
    return "".join(given)


def source_key(channel: ChannelKeys) -> str:
    """Return the key that gives the paths."""
    return _given_key(channel, "profile", "paths", "file", "delays_ns")


def doppler_key(channel: ChannelKeys) -> str:
    """Return the key that gives the highest Doppler, or "". Only a train may have a speed beside that key."""
    beside_speed = channel.profile in TRACKS and _given_key(channel, "max_doppler_bins", "max_doppler_hz")
    return beside_speed or _given_key(channel, "max_doppler_bins", "max_doppler_hz", "speed_kmh")


def warn_of_table(channel: ChannelKeys) -> None:
    """Give the warnings that reading the paths raised."""
    name = f"{channel.file.name}: " if channel.file else ""
    for warning in channel._table.warnings if channel._table else ():
        warn(f"channel.{source_key(channel)}: {name}{warning}")
