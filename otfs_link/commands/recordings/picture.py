"""A picture of a recording: each frame's SNR, and one frame's constellation and delay-Doppler channel."""

import math
from pathlib import Path

import numpy as np

from otfs_link.base.text_files import printable
from otfs_link.link.scan import Found
from otfs_link.phy.chain import Chain
from otfs_link.phy.channel.paths import Paths
from otfs_link.report.analysis.picture import draw_channel
from otfs_link.report.files import Records
from otfs_link.report.plot import COLOURS, new_figure, save


def plot_frames(rows: Records, shown: Found | None, chain: Chain, rate_hz: float, title: str, path: Path) -> None:
    """Draw the SNR of the `rows`; and up to 5000 symbols of the `shown` frame, and its first pair of antennas."""
    figure = new_figure(8.0, 6.4)
    figure.suptitle(printable(title), parse_math=False)
    axes = figure.subplot_mosaic([["snr", "snr"], ["symbols", "channel"]], height_ratios=[2, 3])
    for name in "symbols", "channel":
        axes[name].set_visible(shown is not None)
    heading = "1 frame found" if len(rows) == 1 else f"{len(rows) or 'No'} frames found"
    axes["snr"].set(xlabel="Time (ms)", ylabel="Es/N0 (dB)", title=heading)
    for is_right, label, marker, colour in (True, "no error", "o", COLOURS[0]), (False, "errors", "x", COLOURS[1]):
        if own := [row for row in rows if (row["bit_errors"] == 0) == is_right]:
            times = [1e3 * row["start"] / rate_hz for row in own]
            axes["snr"].plot(times, [row["snr_db"] for row in own], marker, color=colour, label=label, markersize=4)
    if shown:
        axes["snr"].legend()
        axes["snr"].grid(alpha=0.3)
        when = f"at {1e3 * shown.start / rate_hz:.4g} ms"

        points = chain.transmitter.constellation.points
        symbols = shown.estimates.ravel()[:: math.ceil(shown.estimates.size / 5000)]
        limits = np.array([-1, 1]) * (np.abs(points.view(float)).max() + 0.8)
        axes["symbols"].plot(symbols.real, symbols.imag, ".", color=COLOURS[0], markersize=2, alpha=0.5)
        axes["symbols"].plot(points.real, points.imag, "+", color="black", markersize=4)
        axes["symbols"].set(xlim=limits, ylim=limits, aspect="equal", xlabel="I", ylabel="Q", title=f"Symbols {when}")

        assert isinstance(shown.channel, Paths)
        gains = shown.channel.gains.reshape(len(shown.channel), -1)[:, 0]
        first_pair = Paths(gains / max(np.abs(gains).max(), 1e-300), shown.channel.delays, shown.channel.dopplers)
        draw_channel(axes["channel"], first_pair, chain.layout.grid, relative=True)
        axes["channel"].set_title(f"Channel {when}")
    save(figure, path)
