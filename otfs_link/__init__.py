"""Coded link-level simulation of OTFS, OFDM and their rivals.

The names listed here are the public interface; the modules behind them are not. Each loads on first use.
"""

import importlib
from typing import Any

from otfs_link.base.version import __version__, simulation_digest
from otfs_link.errors import StudyError

_MODULES = {
    "errors": ("RunError", "StudyError", "StudyWarning"),
    "ops.grid": ("Grid",),
    "phy.waveform.base": ("Waveform",),
    "phy.waveform.pilots": ("Pilots",),
    "phy.waveform.modem": ("demodulate", "modulate"),
    "phy.modulation.blocks": ("demap_qam", "map_qam", "qam_points"),
    "phy.waveform.general": ("demodulate_windowed", "heisenberg", "isfft", "modulate_windowed", "sfft", "wigner"),
    "phy.channel.paths": ("Paths",),
    "phy.channel.impulse_response": ("ImpulseResponse",),
    "phy.channel.spread": ("Spread",),
    "link.channel.model": ("ChannelModel",),
    "link.channel.settings": ("Channel",),
    "phy.channel.propagation.exact": ("propagate",),
    "phy.coding.ldpc_code": ("LdpcCode",),
    "phy.coding.own_code": ("Code",),
    "phy.coding.sionna_code": ("SionnaCode",),
    "phy.coding.interleaver": ("Interleaver",),
    "phy.coding.sionna_decoder": ("SionnaDecoder",),
    "phy.coding.transport_block": ("TransportBlock",),
    "phy.detection.rake.detector": ("rake",),
    "link.estimate": ("estimate_channel",),
    "link.link": ("Link",),
    "phy.stages": ("Stage",),
    "phy.radio.amplifier": ("Amplifier",),
    "phy.radio.phase_noise": ("PhaseNoise",),
    "phy.radio.offsets": ("Offsets",),
    "phy.radio.converter": ("Converter",),
    "phy.detection.rake.variance": ("NpiCalibration",),
    "phy.receivers.observation": ("BatchObservation", "unsolved_frames"),
    "phy.receivers.decoder": ("BatchDecoder",),
    "phy.receivers.one_frame": ("Decoder", "Observation"),
    "phy.receivers.base": ("Receiver",),
    "study.keys.study": ("Study",),
    "study.running.replay": ("draw_frames", "replay"),
    "report.results": ("Results",),
    "commands.run": ("run",),
    "report.analysis.matrices": ("channel_matrix",),
    "report.analysis.convergence": ("spectral_radius",),
    "report.analysis.complexity": ("complexity",),
    "report.analysis.picture": ("plot_channel",),
    "report.analysis.papr": ("papr_db", "plot_papr"),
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
