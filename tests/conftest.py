import pytest
from hypothesis import HealthCheck, settings

from otfs_link.report.files import write_text

collect_ignore = ["data"]  # Its scripts record how released stores were made.

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def quick_plots(monkeypatch):
    """Leaves every plot that is saved empty, since drawing it takes longer than a small study."""
    monkeypatch.setattr("otfs_link.report.plot.save", lambda _, path: write_text("", path))
    monkeypatch.setattr("otfs_link.report.plot.as_svg", lambda _: b"")
