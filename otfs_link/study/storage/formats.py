"""The store's tables, and the steps from each format to the next. docs/results.md describes them."""

from typing import Any

from otfs_link.study.storage.curves import Curve

# A new store takes every step. A step only adds, so an earlier format can be read without it.
STEPS = (
    (
        "CREATE TABLE studies (id INTEGER PRIMARY KEY, package_version TEXT NOT NULL, curves TEXT NOT NULL)",
        "CREATE TABLE curves (key TEXT PRIMARY KEY, curve TEXT NOT NULL)",
        "CREATE TABLE tilts (curve TEXT, snr_db REAL, tilt REAL NOT NULL, PRIMARY KEY (curve, snr_db))",
        """CREATE TABLE chunks (
            curve TEXT, snr_db REAL, first INTEGER, seconds REAL NOT NULL, packed BLOB NOT NULL,
            PRIMARY KEY (curve, snr_db, first)
        )""",
    ),
    (
        "ALTER TABLE studies ADD COLUMN notes TEXT NOT NULL DEFAULT '{}'",
        "ALTER TABLE chunks ADD COLUMN format INTEGER NOT NULL DEFAULT 1",
        "CREATE TABLE probes (curve TEXT PRIMARY KEY, probe TEXT NOT NULL)",
    ),
    (
        "ALTER TABLE tilts ADD COLUMN of_each_path INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE chunks ADD COLUMN code TEXT NOT NULL DEFAULT ''",
    ),
)


def _format_1_waveform(keys: dict[str, Any]) -> str:
    """A user's receiver shows its waveform only by the cyclic prefix that its spectral efficiency pays for."""
    meaning = keys["meaning"]
    if "receiver.class" not in meaning or keys["is_limit"]:
        return "ofdm" if meaning["receiver.kind"] == "ofdm" else "otfs"
    if not meaning["frame.guard"]:
        return ""
    samples = round(keys["bits"] / keys["spectral_efficiency"])
    return "otfs" if samples == meaning["frame.delay_bins"] * meaning["frame.doppler_bins"] else "ofdm"


def stored_curve(keys: dict[str, Any]) -> Curve:
    """From the JSON of any format."""
    return Curve(**keys) if "waveform" in keys else Curve(**keys, waveform=_format_1_waveform(keys))
