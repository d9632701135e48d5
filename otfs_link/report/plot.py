"""Figures, their colours and their files. They are made without pyplot, so they need no display and leave no state."""

import io
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.figure import Figure

from otfs_link.errors import StudyError
from otfs_link.report.files import replacing

FORMATS = (".png", ".pdf", ".svg")
# These are Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vP<>X"
# With these options Matplotlib shows a user's text as it is, and does not typeset what lies between $ signs.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


class Size(NamedTuple):
    """A figure's size in inches and its font's in points. `scale` multiplies the sizes of lines and markers."""

    width: float
    height: float
    font: float
    scale: float
    characters: int
    """This many characters of a legend fit across the figure."""


SCREEN = Size(6.4, 4.6, 10, 1.0, 90)
COLUMN = Size(3.5, 2.7, 8, 0.7, 58)  # This fits a column of an IEEE paper.


class _PublishableFigure(Figure):
    def savefig(self, fname: Any, **options: Any) -> None:
        """Embed TrueType fonts however the figure is saved, since publishers refuse Matplotlib's usual Type 3."""
        # A PdfPages embeds its fonts when it closes, by the settings of that time, and its pages must agree with them.
        with rc_context(None if hasattr(fname, "savefig") else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """Show the figure in a notebook, which shows a plain `Figure` only once pyplot has been used."""
        return _rendered(self, "png", dpi=100)


def new_figure(width: float = SCREEN.width, height: float = SCREEN.height) -> Figure:
    return _PublishableFigure(figsize=(width, height), layout="constrained")


def _rendered(figure: Figure, kind: str, dpi: int = 160, fonts: str = "path") -> bytes:
    file = io.BytesIO()
    # A name in a script that the font lacks is no reason for a page of warnings.
    with rc_context({"svg.hashsalt": "otfs-link", "svg.fonttype": fonts}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(file, dpi=dpi, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return file.getvalue()


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise StudyError(f"a plot's file name must end in {', '.join(FORMATS)}, not {path.name!r}")
    with replacing(path) as draft:
        draft.write_bytes(_rendered(figure, path.suffix[1:].lower()))


def as_svg(figure: Figure) -> bytes:
    """Render a figure as SVG. Its text is left to the browser, which has fonts for every script."""
    return _rendered(figure, "svg", fonts="none")
