"""Coded link-level simulation of OTFS, OFDM and their rivals.

The names listed here are the public interface; the modules behind them are not. Each loads on first use.
"""

import importlib
from typing import Any

from otfs_link.errors import StudyError
from otfs_link.version import __version__, simulation_digest

_MODULES = {
    "errors": ("RunError", "StudyError", "StudyWarning"),
    "waveform.grid": ("Grid",),
    "waveform.base": ("Waveform",),
    "waveform.modem": ("demodulate", "modulate"),
    "modulation.blocks": ("demap_qam", "map_qam", "qam_points"),
    "waveform.general": ("demodulate_windowed", "heisenberg", "isfft", "modulate_windowed", "sfft", "wigner"),
    "channel.paths": ("Paths",),
    "channel.impulse_response": ("ImpulseResponse",),
    "channel.models.base": ("ChannelModel", "Spread"),
    "channel.settings": ("Channel",),
    "channel.propagation.exact": ("propagate",),
    "coding.ldpc_code": ("LdpcCode",),
    "coding.own_code": ("Code",),
    "coding.sionna_code": ("SionnaCode",),
    "coding.interleaver": ("Interleaver",),
    "coding.sionna_decoder": ("SionnaDecoder",),
    "coding.transport_block": ("TransportBlock",),
    "detection.rake.detector": ("rake",),
    "link.estimate": ("estimate_channel",),
    "link.link": ("Link",),
    "stages.base": ("Stage",),
    "radio.amplifier": ("Amplifier",),
    "radio.phase_noise": ("PhaseNoise",),
    "radio.offsets": ("Offsets",),
    "radio.converter": ("Converter",),
    "detection.rake.calibration": ("NpiCalibration",),
    "receivers.observation": ("BatchObservation", "unsolved_frames"),
    "receivers.decoder": ("BatchDecoder",),
    "receivers.one_frame": ("Decoder", "Observation"),
    "receivers.base": ("Receiver",),
    "study.keys.study": ("Study",),
    "study.running.replay": ("draw_frames", "replay"),
    "report.results": ("Results",),
    "runner": ("run",),
    "analysis.matrices": ("channel_matrix",),
    "analysis.convergence": ("spectral_radius",),
    "analysis.complexity": ("complexity",),
    "analysis.picture": ("plot_channel",),
    "analysis.papr": ("papr_db", "plot_papr"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__"]
__all__ += sorted(_HOMES)


def _check_codes_package() -> None:
    if not hasattr(codes := importlib.import_module("codes"), "LLR_STEPS"):
        raise StudyError(f"{codes.__file__} hides the `codes` package of otfs-link; rename it, or run from elsewhere")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'otfs_link' has no attribute {name!r}")
    _check_codes_package()
    simulation_digest()  # It is kept, and so is that of the files as they are imported.
    globals()[name] = getattr(importlib.import_module(f"otfs_link.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
