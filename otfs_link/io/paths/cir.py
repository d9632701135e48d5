"""Turns Sionna's channel impulse response (a, tau) of static links into the columns of a path table."""

import math

import numpy as np

from otfs_jit import Array
from otfs_link.errors import StudyError
from otfs_link.io.paths.columns import INDICES, quantity_of
from otfs_link.io.tables.text import column_name
from otfs_link.io.tables.variables import Value, Variables, numbers

_OWN_CLASS = "return ol.ImpulseResponse(a[i], tau[i]) from the `draw` of an ol.ChannelModel, as docs/channels.md shows"
_AXES = "(batch, receiver, its antennas, transmitter, its antennas, paths, time steps)"


def is_cir(fields: Variables) -> bool:
    """Whether a struct gives its paths by Sionna's names."""
    return {"a", "tau"} <= fields.keys() and "delay" not in map(quantity_of, fields)


def _ends_in_paths(a: tuple[int, ...], tau: tuple[int, ...]) -> bool:
    """Whether gains of this shape have no time axis. The ray tracer's delays may lack the two axes of antennas."""
    if len(a) in (5, 6) and tau in (a, (*a[:-4], a[-3], a[-1])):
        return True
    return bool(a and tau) and 1 < a[-1] == tau[-1] and a[-2:-1] != a[-1:]


def _shape_with_time(a: Array, tau: Array) -> tuple[int, ...]:
    """Return the shape of `a` with all seven of Sionna's axes."""
    shape = (*a.shape, 1) if _ends_in_paths(a.shape, tau.shape) else a.shape
    if len(shape) > 1 and shape[-1] > 1 and shape[-2] in (tau.size, *tau.shape[-1:]):
        raise StudyError(f"a, of shape {a.shape}, is sampled in time, which a path file is not; {_OWN_CLASS}")
    if not 2 <= len(shape) <= 7 or shape[-1] != 1 or (len(shape) < 6 and math.prod(shape[:-2]) != 1):
        raise StudyError(
            f"the axes of a, of shape {a.shape}, and of tau, of {tau.shape}, are unclear; save a as {_AXES}, where "
            "the first and the last may be left out"
        )
    return (1,) * (7 - len(shape)) + shape


def _complex(value: Value) -> Value:
    """Return the gains `a` as complex numbers, cell by cell."""
    return list(map(_complex, value)) if isinstance(value, list) else numbers("a", value, allow_complex=True) + 0j


def cir_fields(fields: Variables, *, is_one_channel: bool) -> Variables:
    """Replace `a` and `tau` by the variables of a path table."""
    rest = {name: value for name, value in fields.items() if name not in ("a", "tau")}
    if is_one_channel or isinstance(fields["a"], list):
        return rest | {"gain": _complex(fields["a"]), "delay_s": fields["tau"]}
    a = numbers("a", fields["a"], allow_complex=True)
    tau = numbers("tau", fields["tau"])
    if a.ndim == 6 and len(a) == 2 and np.isrealobj(a) and tau.ndim in (3, 5) and a.shape[-1] == tau.shape[-1]:
        a = a[0] + 1j * a[1]  # The ray tracer's `paths.a` is a pair of the real and the imaginary parts.
    shares_delays = _ends_in_paths(a.shape, tau.shape) and tau.size == a.shape[-1]
    if a.ndim <= 2 and (a.shape == tau.shape or shares_delays):
        return rest | {"gain": a + 0j, "delay_s": tau}
    frames, receivers, receive, transmitters, transmit, paths, _ = _shape_with_time(a, tau)
    if receivers * transmitters != 1 or tau.size not in (frames * paths, a.size):
        raise StudyError(f"a, of shape {a.shape}, and tau, {tau.shape}, are not one link's; save one, or {_OWN_CLASS}")
    full = frames, receive, transmit, paths
    found: Variables = {"gain": a.ravel() + 0j, **dict(zip(INDICES, np.indices(full)[:3].reshape(3, -1), strict=True))}
    for name, value in (rest | {"delay_s": tau}).items():
        if isinstance(value, np.ndarray) and value.shape == tau.shape:
            each = value.reshape(full if value.size == a.size else (frames, 1, 1, paths))
            found[name] = np.broadcast_to(each, full).ravel()
        elif "doppler" in column_name(name):
            found[name] = value
    return found
