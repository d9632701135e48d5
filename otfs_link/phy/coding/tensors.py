"""Calls SionnaDecoder's NumPy function on TensorFlow's or PyTorch's tensors. Each is imported only when it is used."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from otfs_jit import Array


class ArrayFunction(NamedTuple):
    """A NumPy function that maps (..., inputs) to (..., outputs) of `dtype`."""

    call: Callable[[Any], Array]
    inputs: int
    outputs: int
    dtype: np.dtype[Any]


_callers: dict[bool, Callable[[ArrayFunction, Any], Any]] = {}


def apply(function: ArrayFunction, values: Any, *, on_torch: bool) -> Any:
    """Call the function on a tensor. The result is PyTorch's if `values` is or if `on_torch`, and else TensorFlow's."""
    on_torch = on_torch or hasattr(values, "detach")
    if on_torch not in _callers:  # torch.compile would warn of functools.cache.
        _callers[on_torch] = _torch_caller() if on_torch else _tensorflow_caller()
    return _callers[on_torch](function, values)


def _no_gradient(stop: str) -> NoReturn:
    raise NotImplementedError(
        f"SionnaDecoder has no gradient. Train through Sionna's LDPC5GDecoder, or pass {stop} to this one"
    )


def _tensorflow_caller() -> Callable[[ArrayFunction, Any], Any]:
    import tensorflow as tf

    def call(function: ArrayFunction, values: Any) -> Any:
        if not any(map(tf.is_tensor, values if isinstance(values, list | tuple) else [values])):
            return tf.convert_to_tensor(function.call(values))
        if tf.__internal__.get_enclosing_xla_context() is not None:
            raise NotImplementedError(
                "SionnaDecoder cannot be compiled by XLA. Call it eagerly, or in a tf.function without "
                'jit_compile=True (in sim_ber, graph_mode="graph")'
            )
        values = tf.convert_to_tensor(values)
        if values.shape.rank is not None and values.shape.as_list()[-1:] not in ([function.inputs], [None]):
            raise ValueError(f"logits must have shape (..., {function.inputs}), not {values.shape}")

        @tf.custom_gradient
        def decode(logits: Any) -> Any:
            if tf.executing_eagerly():
                output = tf.convert_to_tensor(function.call(logits))
            else:
                output = tf.numpy_function(function.call, [logits], tf.as_dtype(function.dtype), stateful=False)
                output.set_shape(logits.shape[:-1].concatenate(function.outputs))
            return output, lambda _: _no_gradient("tf.stop_gradient(logits)")

        return decode(values)

    return tf.autograph.experimental.do_not_convert(call)


def _torch_caller() -> Callable[[ArrayFunction, Any], Any]:
    import torch

    class Decode(torch.autograd.Function):
        @staticmethod
        def forward(_: Any, function: ArrayFunction, values: Any) -> Any:
            if torch.is_tensor(output := function.call(values)):
                return output
            return torch.from_numpy(output).to(values.device if torch.is_tensor(values) else "cpu")

        @staticmethod
        def backward(*_: Any) -> NoReturn:
            _no_gradient("logits.detach()")

    # torch.compile then goes around the call.
    return torch.compiler.disable(lambda function, values: Decode.apply(function, values))
