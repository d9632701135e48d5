import warnings

import pytest

import otfs_link as ol
from tests.helpers import small_study


@pytest.fixture
def doubts():
    """The warnings that building a study with this channel gives, as one text. A sample is 1 us, a bin 1 kHz."""

    def doubts(channel, snr_db=10, **frame):
        keys = {"delay_bins": 100, "doppler_bins": 10, "guard": 30, "subcarrier_spacing_hz": 1e4, "qam": 4}
        with warnings.catch_warnings(record=True, action="always") as seen:
            small_study(channel=channel, frame=keys | frame, snr_db=snr_db)
        assert all(each.category is ol.StudyWarning for each in seen)
        return "\n".join(str(each.message) for each in seen)

    return doubts
