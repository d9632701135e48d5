"""What SionnaDecoder makes of the arguments of Sionna's LDPC5GDecoder."""

import numbers
from typing import Any

import numpy as np

from codes.decoder import CheckRule

_RULES: dict[str, CheckRule] = {
    "boxplus-phi": "min-star", "boxplus": "min-star", "minsum": "min-sum", "offset-minsum": "offset-min-sum",
}  # fmt: skip
_SYNONYMS = {
    "cn_update_phi": "boxplus-phi", "cn_update_tanh": "boxplus", "cn_update_minsum": "minsum", "min": "minsum",
    "cn_update_offset_minsum": "offset-minsum", "vn_update_sum": "sum",
}  # fmt: skip
_COMPILED = "its updates are compiled, and call no other code"
_NO_STATE = "it keeps no messages from one call to the next"
_NO_HARQ = "it takes one transmission, while TransportBlock.decode combines several"
_LIMITED: dict[str, tuple[tuple[Any, ...], str]] = {  # the values that work, and why no other does
    "cn_update": (tuple(_RULES), _COMPILED),
    "vn_update": (("sum",), _COMPILED),
    "cn_schedule": (("flooding", "layered"), "it always goes through the base graph layer by layer"),
    "v2c_callbacks": ((None,), _COMPILED),
    "c2v_callbacks": ((None,), _COMPILED),
    "return_state": ((False,), _NO_STATE),
    "msg_v2c": ((None,), _NO_STATE),
    "harq_mode": ((False,), _NO_HARQ),
    "rv": ((None,), _NO_HARQ),
    "device": ((None, "cpu"), "it runs on the CPU, and puts its result on the device of the logits"),
}


def _plain(value: Any) -> Any:
    """Sionna's own update functions stand for their names, and an empty list for None."""
    if isinstance(value, list | tuple) and not value:
        return None
    if callable(value) and getattr(value, "__module__", "").startswith("sionna."):
        value = getattr(value, "__name__", value)
    return _SYNONYMS.get(value, value) if isinstance(value, str) else value


def check_supported(**arguments: Any) -> None:
    for name, given in arguments.items():
        value = _plain(given)
        working, reason = _LIMITED[name]
        is_simple = value is None or np.isscalar(value)
        if not is_simple or value not in working:
            choices = " or ".join(map(repr, working))
            shown = repr(given) if is_simple else f"this {type(given).__name__}"
            problem = f"{name} must be {choices} in SionnaDecoder, not {shown}"
            raise ValueError(f"{problem}: {reason}. For more, keep Sionna's LDPC5GDecoder")


def check_flags(**flags: Any) -> None:
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}")


def check_rule(cn_update: Any) -> CheckRule:
    check_supported(cn_update=cn_update)
    return _RULES[_plain(cn_update)]


def llr_limit(llr_max: Any) -> float:
    if llr_max is None:
        return np.inf
    if isinstance(llr_max, bool) or not isinstance(llr_max, numbers.Real) or not float(llr_max) > 0:
        raise ValueError(f"llr_max must be a number above 0, or None, not {llr_max!r}")
    return float(llr_max)
