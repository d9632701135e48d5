"""Each waveform's throughput with HARQ, at the MCS that suits each SNR best."""

import math
from typing import Any

from matplotlib.figure import Figure

import otfs_link as ol
from otfs_link.report.files import Records
from otfs_link.report.plot import COLOURS, MARKERS, new_figure

SPEED, BASELINE = "channel.speed_kmh", "OFDM"


def table(results: ol.Results) -> Records:
    """`mean_snr_db` is the mean power sent over the noise, which counts pilots and empty rows as Es/N0 does not."""
    best: dict[tuple[Any, ...], dict[str, Any]] = {}
    for record in results:
        cell = record[SPEED], record["receiver"], record["snr_db"]
        best[cell] = max(best.get(cell, record), record, key=lambda each: each["throughput_bps_hz"])
    return [
        {key: record[key] for key in (SPEED, "receiver", "snr_db", "transport.mcs")}
        | {"mean_snr_db": round(record["ebn0_db"] + 10 * math.log10(record["bits_per_sample"]), 2)}
        | {
            f"bps_hz{end}": round(record[f"throughput{end}"] * record["bits_per_sample"], 3)
            for end in ("", "_low", "_high")
        }
        for record in best.values()
    ]


def draw(rows: Records) -> Figure:
    speeds, names = (list(dict.fromkeys(row[key] for row in rows)) for key in (SPEED, "receiver"))
    figure, rivals = new_figure(4.2 * len(speeds), 4), [name for name in names if name != BASELINE]
    panels = figure.subplots(1, len(speeds), sharex=True, sharey=True, squeeze=False)[0]
    for axes, speed in zip(panels, speeds, strict=True):
        for name, colour, marker in [(BASELINE, "black", "."), *zip(rivals, COLOURS, MARKERS, strict=False)]:
            own = sorted(
                (row for row in rows if (row[SPEED], row["receiver"]) == (speed, name)), key=lambda row: row["snr_db"]
            )
            snr, value, low, high = (
                [row[key] for row in own] for key in ("mean_snr_db", "bps_hz", "bps_hz_low", "bps_hz_high")
            )
            axes.plot(snr, value, color=colour, marker=marker, markersize=4, linewidth=1.2, label=name)
            axes.fill_between(snr, low, high, color=colour, alpha=0.1, linewidth=0)
        axes.set(title=f"{speed} km/h", xlabel="Mean SNR at one antenna (dB)")
        axes.grid(alpha=0.4)
    panels[0].set_ylabel("Throughput at the best MCS (bit/s/Hz)")
    panels[0].legend()
    return figure
