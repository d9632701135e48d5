"""Whether Sionna's own blocks can run here. It is found out without importing Sionna, which takes seconds."""

from importlib.util import find_spec
from pathlib import Path

_INSTALL = 'pip install "sionna-no-rt>=1.2,<2"'


def sionna_problem() -> str | None:
    """Why they cannot, as the end of a sentence that names what needs them; or None."""
    package = find_spec("sionna")
    if package is None or package.origin is None:  # a mere folder of that name has no origin
        return f"needs Sionna 1.2 or 2, which is not installed: {_INSTALL}"
    if not Path(package.origin).with_name("phy").exists():
        return f"needs Sionna 1.2 or 2, and this environment has Sionna 0.x; in another one, {_INSTALL}"
    if find_spec("tensorflow") is None and find_spec("torch") is None:
        return "needs Sionna's framework, and neither is installed: pip install tensorflow, or for Sionna 2 torch"
    return None
