"""Triton kernels for the operations that take most of a GPU's time. Importing this package registers them."""

from otfs_link.ops.gpu import channel, rake, streams, symbols

__all__ = ["channel", "rake", "streams", "symbols"]
