"""`python -m tests.gpu.compile` compiles each kernel for an H100, without a card, and prints its name and its seconds.

The kernels get the arguments of the paper's frame, and of a small one with two antennas. Nothing is run.
"""

import time

import numpy as np
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

import codes.gpu  # noqa: F401
import otfs_link.ops.gpu  # noqa: F401
from codes import tables
from codes.decoder import Decoder
from otfs_jit import running_on, to_device, zeros
from otfs_jit.tensors import Device
from otfs_link.ops.channel.convolution import convolve, convolve_adjoint
from otfs_link.ops.demapper import demap, posterior_moments
from otfs_link.ops.mapper import decide, map_bits
from otfs_link.ops.rake import RakeState, SweepOptions, rake_sweep
from otfs_link.ops.streams import unit_noise
from otfs_link.phy.modulation.constellation import constellation_of
from tests.ops.test_operations import Case


def compile_instead(kernel, *arguments, grid, warmup, **options):
    given = dict(zip(kernel.arg_names, arguments, strict=False))
    # A launch makes a constant of None, and of a 1 unless the kernel forbids that.
    is_fixed = {name: value is None or (type(value) is int and value == 1) for name, value in given.items()}
    constants = {
        name: value for name, value in given.items() if is_fixed[name] and name not in kernel.do_not_specialize
    }
    constants |= {name: options.pop(name) for name in kernel.arg_names if name in options}
    signature = {name: "constexpr" if name in constants else mangle_type(given[name]) for name in kernel.arg_names}
    start = time.perf_counter()
    triton.compile(ASTSource(kernel, signature, constants), GPUTarget("cuda", 90, 32), options)
    print(kernel.__name__, f"{time.perf_counter() - start:.1f}")


def launch_all(case, points, decoder):
    sent, received = (to_device(each.astype(np.complex64)) for each in (case.sent, case.received))
    response, fft = case.response, case.layout.transform
    unit_noise(np.zeros(2, np.int64), sent.shape[1:])
    convolve(sent, response)
    convolve(sent, response, received=received)
    convolve_adjoint(received, response, case.layout.rows)
    rake_sweep(RakeState(sent, received, sent), np.ones(3, bool), response, fft, points, SweepOptions(1, 1, True))
    llrs = demap(decide(sent, points), case.reals(1, 1), points)
    demap(map_bits(llrs, points), case.reals(1, 1), points, llrs)
    posterior_moments(sent, case.reals(1, 1), points, llrs)
    words = zeros((2, decoder.code.length), np.int8)
    decoder.decode(words, np.zeros(2, bool), zeros((2, decoder.code.info_bits), np.int8), words)


if __name__ == "__main__":
    triton.JITFunction.run = compile_instead
    with running_on(Device("torch", has_kernels=True)):
        launch_all(Case(0, "otfs", (1, 1), 128), constellation_of(64), Decoder(tables.ldpc_code(1920, 3840), 20))
        launch_all(
            Case(1, "otfs", (2, 2), 1), constellation_of(8), Decoder(tables.ldpc_code(8448, 16896), 1, "min-sum")
        )
