"""What `receive` says of the frames that it found: their summary, and what to check if it recognised none."""

import math
import statistics
from typing import Any

from otfs_link.errors import warn
from otfs_link.phy.chain import Chain
from otfs_link.phy.sync.source import Source
from otfs_link.report.files import Records


def is_unknown(row: dict[str, Any]) -> bool:
    """Tell whether a frame was not recognised. Frame 0 scrambles a file, so a file's failed frame may lie nearest."""
    return row["frame"] in (None, 0) and row["bit_errors"] != 0


def _spread(rows: Records, column: str, form: str) -> str:
    values = [row[column] for row in rows]
    return f"median {statistics.median(values):{form}}, from {min(values):{form}} to {max(values):{form}}"


def frame_summary(rows: Records, chain: Chain) -> dict[str, str]:
    """Return the summary's lines on the frames, by their labels."""
    if not rows:
        return {"frames": "none found"}
    errors = [row["bit_errors"] for row in rows if row["bit_errors"] is not None]
    solved = f", {sum(row['solved'] for row in rows)} solved" if chain.transmitter.codewords else ""
    return {
        "frames": f"{len(rows)} found{solved}, {errors.count(0)} without an error",
        "bit errors": f"{sum(errors)} in {len(errors) * chain.transmitter.info_bits} bits",
        "SNR, dB": _spread(rows, "snr_db", ".1f"),
        "offset, Hz": _spread(rows, "frequency_offset_hz", "z.0f"),
    }


def warn_if_unrecognised(rows: Records, chain: Chain, source: Source) -> None:
    """Name the likely cause. The SNR is blamed only if it lies less than 6 dB above Shannon's limit for the frames."""
    if not rows and source.length < chain.transmitter.samples:
        warn("no frame was found: the recording is shorter than one")
    elif not rows:
        problem = "no frame was found, at any frequency of the recorded band. Check the sample rate and the format"
        warn(f"{problem}; that the study and --receiver are those of `transmit`; and the radio's tuning and gain")
    elif any(row["solved"] for row in rows) and all(row["frame"] is None for row in rows):
        warn("the frames decode, but are not this study's: is its seed that of `transmit`?")
    elif all(map(is_unknown, rows)):
        snr_db = statistics.median(row["snr_db"] for row in rows)
        bits = chain.transmitter.info_bits / chain.layout.is_data.sum()
        if snr_db < 10 * math.log10(2**bits - 1) + 6:
            cause = f"The SNR of {snr_db:.1f} dB is low for {bits:.3g} bits a symbol"
            advice = "and counts a radio's distortion, and echoes beyond channel.last_tap, as noise"
        else:
            cause = f"The preambles' SNR of {snr_db:.1f} dB is enough. Check that the study is that of `transmit`"
            advice = "with its channel.last_tap and Doppler; and that the radios neither clip nor drop samples"
        warn(f"no frame was decoded, and the bit errors mean nothing if they carry a file. {cause}, {advice}")
