"""A test of whether Sionna's blocks can run here. It does not import Sionna, which would take seconds."""

from importlib.util import find_spec
from pathlib import Path

_INSTALL = 'pip install "sionna-no-rt>=1.2,<2"'


def sionna_problem() -> str | None:
    """Return None if they can. Otherwise return the reason, as the end of a sentence that names what needs them."""
    package = find_spec("sionna")
    if package is None or package.origin is None:  # A mere folder of that name has no origin.
        return f"needs Sionna 1.2 or 2, which is not installed: {_INSTALL}"
    if not Path(package.origin).with_name("phy").exists():
        return f"needs Sionna 1.2 or 2, and this environment has Sionna 0.x; in another one, {_INSTALL}"
    if find_spec("tensorflow") is None and find_spec("torch") is None:
        return "needs Sionna's framework, and neither is installed: pip install tensorflow, or for Sionna 2 torch"
    return None
