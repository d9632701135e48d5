"""FFT convolutions between windows in time, for the 16 blocks that start at one `column`.

A channel, its adjoint and a preconditioner are each `analyse`, `mix` and `synthesise`. Signals are planes
(antennas, rows, 2, width), and windows are real, (K, P), for FFTs of length P. A *bank* is a `lane_scratch` of
spectra, with that of window k and antenna a at k antennas + a.
"""

from otfs_jit import Array, get, kernel, put
from otfs_jit.lanes import conj, mac, splat
from otfs_link.ops.fft.columns import LanePlan, fft_lanes, ifft_lanes


@kernel
def transfer_functions(impulses: Array, count: int, column: int, spectra: Array, plan: LanePlan) -> None:
    """The first `count` of `impulses` (receive, transmit, K, L, 2, width) as a matrix for `mix`, over P."""
    receive, transmit, _, taps = impulses.shape[:4]
    length = plan.roots.size
    for index in range(count * receive * transmit):
        own = impulses[index // transmit % receive, index % transmit, index // (receive * transmit)]
        spectrum = spectra[index]
        for m in range(length):
            put(spectrum, m, 0, get(own, m, column) * (1 / length) if m < taps else splat(0j))
        fft_lanes(spectrum, plan)


@kernel
def analyse(signal: Array, column: int, windows: Array, bank: Array, plan: LanePlan) -> None:
    """The FFT of each window times each antenna's signal. Rows that it lacks are zero."""
    antennas, rows = signal.shape[:2]
    for index in range(len(windows) * antennas):
        own = signal[index % antennas]
        window = windows[index // antennas]
        spectrum = bank[index]
        for m in range(plan.roots.size):
            put(spectrum, m, 0, get(own, m, column) * window[m] if m < rows else splat(0j))
        fft_lanes(spectrum, plan)


@kernel
def mix(spectra: Array, inputs: Array, outputs: Array, adjoint: bool, plan: LanePlan) -> None:
    """Multiply the `inputs` at each frequency by the matrix `spectra`, stored row by row, or by its adjoint; go to
    time."""
    rows = inputs.shape[1]
    for i in range(len(outputs)):
        out = outputs[i]
        for f in range(plan.roots.size):
            value = splat(0j)
            if adjoint:
                for j in range(len(inputs)):
                    gain = conj(get(spectra, (j * len(outputs) + i) * rows + f, 0))
                    value = mac(value, gain, get(inputs, j * rows + f, 0))
            else:
                for j in range(len(inputs)):
                    value = mac(value, get(spectra, (i * len(inputs) + j) * rows + f, 0), get(inputs, j * rows + f, 0))
            put(out, f, 0, value)
        ifft_lanes(out, plan)


@kernel
def synthesise(bank: Array, windows: Array, start: Array, signal: Array, column: int) -> None:
    """Each antenna's `signal` is `start`, if there is one, plus the sum of the windows times what `mix` has made."""
    antennas, rows = signal.shape[:2]
    for antenna in range(antennas):
        for m in range(rows):
            value = get(start, antenna * rows + m, column) if len(start) else splat(0j)
            for k in range(len(windows)):
                value = mac(value, get(bank, (k * antennas + antenna) * bank.shape[1] + m, 0), windows[k, m])
            put(signal, antenna * rows + m, column, value)
