"""A drop-in replacement for Sionna's LDPC decoder, with its tensors and arguments, on the compiled decoder."""

import numbers
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky
import numpy as np

from codes import LLR_LIMIT, LLR_STEPS, ldpc, tables
from codes.check_rules import CheckRule
from codes.floats import CHUNK_BITS, chunks
from codes.installed import sionna_problem
from codes.ldpc import decodable
from codes.rate_matching import interleaved_positions
from otfs_jit import Array, empty, for_user, from_user, is_on_device, running_on, to_device
from otfs_link.base.checks import llr_rows, one_of, whole_number
from otfs_link.base.limits import MAX_ITERATIONS
from otfs_link.errors import warn
from otfs_link.ops.devices import device_name, open_device
from otfs_link.phy.coding import tensors
from otfs_link.phy.coding.ldpc_code import decoder_for
from otfs_link.phy.coding.settings import UNDECODABLE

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
# For each argument, these are the values that work, and the reason why no other does.
_LIMITED: dict[str, tuple[tuple[Any, ...], str]] = {
    "cn_update": (tuple(_RULES), _COMPILED),
    "vn_update": (("sum",), _COMPILED),
    "cn_schedule": (("flooding", "layered"), "it always goes through the base graph layer by layer"),
    "v2c_callbacks": ((None,), _COMPILED),
    "c2v_callbacks": ((None,), _COMPILED),
    "return_state": ((False,), _NO_STATE),
    "msg_v2c": ((None,), _NO_STATE),
    "harq_mode": ((False,), _NO_HARQ),
    "rv": ((None,), _NO_HARQ),
}
_CORES = loky.cpu_count()
_LEAST_CHUNK_BITS = 1 << 14  # Less is not worth a thread.
_DEVICE_CHUNK_BITS = 1 << 26


def _plain(value: Any) -> Any:
    """Normalise an argument: Sionna's update functions become their names, and an empty list becomes None."""
    if isinstance(value, list | tuple) and not value:
        return None
    if callable(value) and getattr(value, "__module__", "").startswith("sionna."):
        value = getattr(value, "__name__", value)
    return _SYNONYMS.get(value, value) if isinstance(value, str) else value


def _check_supported(**arguments: Any) -> None:
    """Refuse the values of Sionna's arguments that the compiled decoder cannot follow."""
    for name, given in arguments.items():
        value = _plain(given)
        working, reason = _LIMITED[name]
        is_simple = value is None or np.isscalar(value)
        if not is_simple or value not in working:
            choices = " or ".join(map(repr, working))
            shown = repr(given) if is_simple else f"this {type(given).__name__}"
            problem = f"{name} must be {choices} in SionnaDecoder, not {shown}"
            raise ValueError(f"{problem}: {reason}. For more, keep Sionna's LDPC5GDecoder")


def _with_punctured_bits(code: ldpc.LdpcCode) -> ldpc.LdpcCode:
    """Prepend two columns that no check reads. They become the punctured ones, so every real bit gets an LLR."""
    extra = ldpc.PUNCTURED_COLUMNS * code.lifting
    shifts = np.pad(code.shifts, ((0, 0), (ldpc.PUNCTURED_COLUMNS, 0)), constant_values=-1)
    return ldpc.LdpcCode(code.info_bits + extra, code.length + extra, code.lifting, shifts)


class SionnaDecoder:
    """Takes the place of `LDPC5GDecoder(encoder, ...)` of Sionna 1.2 or 2, and decodes on every core, or on a GPU.

    A call takes logits, log P(1) / P(0) of shape (..., n). It gives a tensor (..., k), or (..., n) without
    `return_infobits`, in Sionna's precision: bits, or logits without `hard_out`. It works eagerly and inside
    `tf.function`, but has no gradient and cannot be compiled by XLA. Without a `device`, a CUDA tensor is decoded where
    it lies.

    It is layered with either `cn_schedule`: "layered" keeps Sionna's order of the layers, and "flooding" takes one that
    converges sooner. `llr_max` clips its input and output but not its messages.
    Callbacks, a state and HARQ are refused.
    """

    def __init__(
        self, encoder: Any, num_iter: int = 20, hard_out: bool = True, return_infobits: bool = True, *,
        cn_update: Any = "boxplus-phi", vn_update: Any = "sum", cn_schedule: Any = "flooding",
        llr_max: float | None = 20.0, v2c_callbacks: Any = None, c2v_callbacks: Any = None, prune_pcm: bool = True,
        return_state: bool = False, harq_mode: bool = False, precision: str | None = None, device: str | None = None,
    ) -> None:  # fmt: skip
        if (problem := sionna_problem()) is not None:
            raise ImportError(f"SionnaDecoder {problem}. LdpcCode decodes plain arrays without it", name="sionna")
        if not all(hasattr(encoder, key) for key in ("k", "n", "z", "k_ldpc", "num_bits_per_symbol")):
            raise TypeError(f"encoder must be Sionna's LDPC5GEncoder, not {type(encoder).__name__}")
        if isinstance(num_iter, str) or callable(num_iter):
            raise ValueError(f"num_iter comes second here, not {num_iter!r}; give cn_update and the others by name")
        for name, flag in ("hard_out", hard_out), ("return_infobits", return_infobits), ("prune_pcm", prune_pcm):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r}")
        limit: Any = np.inf if llr_max is None else llr_max
        if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or not float(limit) > 0:
            raise ValueError(f"llr_max must be a number above 0, or None, not {llr_max!r}")
        _check_supported(
            cn_update=cn_update, vn_update=vn_update, cn_schedule=cn_schedule, v2c_callbacks=v2c_callbacks,
            c2v_callbacks=c2v_callbacks, return_state=return_state, harq_mode=harq_mode,
        )  # fmt: skip
        from sionna.phy import config

        self.encoder = encoder
        self._device = device and device_name(device)
        open_device(self._device or "cpu")
        self.num_iter = whole_number("num_iter", num_iter, 1, MAX_ITERATIONS)
        self._hard = hard_out
        self._info = return_infobits
        self._rule = _RULES[_plain(cn_update)]
        self._layer_order = "standard" if cn_schedule == "layered" else "least-punctured"
        self._limit = float(limit)
        self.precision = one_of("precision", precision or config.precision, ("single", "double"))
        self._dtype = np.dtype(np.float32 if self.precision == "single" else np.float64)
        self._k = encoder.k
        self._n = encoder.n
        code = tables.ldpc_code(self._k, self._n, 1 if encoder.k_ldpc == 22 * encoder.z else 2)
        if not decodable(code):
            warn(f"the code of k={self._k}, n={self._n} {UNDECODABLE}")
        self._code = _with_punctured_bits(code) if return_infobits and not hard_out else code
        order = encoder.num_bits_per_symbol
        self._places = None if order is None else interleaved_positions(self._n, int(order))

    def __call__(self, logits: Any, /, *, num_iter: int | None = None, msg_v2c: Any = None, rv: Any = None) -> Any:
        if msg_v2c is not None or rv is not None:
            _check_supported(msg_v2c=msg_v2c, rv=rv)
        iterations = self.num_iter if num_iter is None else whole_number("num_iter", num_iter, 1, MAX_ITERATIONS)
        function = tensors.ArrayFunction(
            lambda values: self._decode(values, iterations), self._n, self._k if self._info else self._n, self._dtype
        )
        on_torch = hasattr(self.encoder, "register_buffer") or self._device not in (None, "cpu")
        return tensors.apply(function, logits, on_torch=on_torch)

    def _decode(self, logits: Any, iterations: int) -> Array:
        with running_on(
            open_device(self._device or (str(logits.device) if getattr(logits, "is_cuda", False) else "cpu"))
        ):
            rows, batch = llr_rows("logits", from_user(logits), self._n)
            output = self._decode_rows(to_device(rows), iterations)
            return for_user(output.reshape(*batch, output.shape[1]))

    def _decode_rows(self, rows: Array, iterations: int) -> Array:
        engine = decoder_for(self._code, iterations, self._rule, self._layer_order)
        output = empty((len(rows), self._k if self._info else self._n), self._dtype)

        def work(part: slice) -> None:
            given = rows[part] if self._places is None else rows[part].take(self._places, axis=1)
            llrs = np.zeros_like(given, shape=(len(given), self._code.length))
            np.negative(given, out=llrs[:, -self._n :])
            if self._limit < LLR_LIMIT / LLR_STEPS:  # The decoder's own steps end there.
                llrs.clip(-self._limit, self._limit, out=llrs)
            words = engine.decode(llrs)
            if not self._hard:
                found = -engine.llrs(words, llrs)[:, : output.shape[1]].clip(-self._limit, self._limit)
            else:
                found = words.bits if self._info else engine.coded_bits(words)
            output[part, slice(None) if self._info or self._places is None else self._places] = found

        # Each core gets several pieces, since failed codewords take longer than the others.
        most_bits = min(CHUNK_BITS, max(_LEAST_CHUNK_BITS, rows.size // (2 * _CORES)))
        parts = chunks(len(rows), self._n, _DEVICE_CHUNK_BITS if is_on_device(rows) else most_bits)
        if len(parts) > 1 and _CORES > 1 and not is_on_device(rows):
            with ThreadPoolExecutor(_CORES) as pool:
                list(pool.map(work, parts))
        else:
            list(map(work, parts))
        return output
