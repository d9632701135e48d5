"""What detectors and the decoder pass between them."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, aligned, zeros
from otfs_link.base.checks import as_array, finite_array, selected_count, variance_array
from otfs_link.ops.planes import ONE, gather, scatter
from otfs_link.phy.modulation.demapper import MOST_VARIANCE
from otfs_link.phy.waveform.layout import Layout

_CERTAIN = 0 * ONE


@dataclass(frozen=True, eq=False)
class Symbols:
    """A batch's data symbols: estimates with their error variances, or means with their variances.

    They stay in the kernels' `planes` until you ask for `values` or `variances`.
    """

    layout: Layout
    planes: Array
    variance_planes: Array = field(default_factory=lambda: _CERTAIN)

    @classmethod
    def of_arrays(cls, name: str, values: ArrayLike, variance: ArrayLike, layout: Layout, frames: int) -> "Symbols":
        """Check a user's arrays, and make symbols of them."""
        shape = frames, *layout.symbols_shape
        symbols = finite_array(name, values, np.complex128, shape)
        variances = np.minimum(variance_array(variance, shape), MOST_VARIANCE)
        planes = zeros((frames, layout.transmit, layout.rows, 2, layout.width))
        scatter(symbols.view(np.float64), layout.offsets[2], planes)
        if variances.size == 1:
            return cls(layout, planes, ONE * variances.astype(np.float32).ravel())
        variance_planes = zeros((frames, layout.transmit, layout.rows, layout.width))
        scatter(np.broadcast_to(variances, shape).copy(), layout.offsets[1], variance_planes)
        return cls(layout, planes, variance_planes)

    @property
    def values(self) -> Array:
        """(frames, rows, N) complex128, less any pilots. Several transmit antennas add an axis after the frames."""
        values = np.empty((len(self.planes), *self.layout.symbols_shape), np.complex128)
        gather(self.planes, self.layout.offsets[2], values.view(np.float64))
        return values

    @property
    def variances(self) -> Array:
        """Shaped as `values`."""
        variances = np.empty((len(self.planes), *self.layout.symbols_shape))
        whole = aligned(np.broadcast_to(self.variance_planes, self.planes[..., 0, :].shape))
        gather(whole, self.layout.offsets[1], variances)
        return variances

    def __getitem__(self, frames: Array | slice) -> "Symbols":
        """The symbols of the frames that a mask or a slice picks."""
        if selected_count(frames, len(self.planes)) == len(self.planes):
            return self
        is_shared = len(self.variance_planes) < len(self.planes)
        return Symbols(self.layout, self.planes[frames], self.variance_planes[slice(None) if is_shared else frames])

    def with_pilots(self) -> "Symbols":
        """The symbols with the pilots in their places, as symbols that are certain."""
        layout = self.layout
        if layout.on_grid is None:
            return self
        return Symbols(layout, layout.with_pilots(self.planes), self.variance_planes * layout.data_mask)


def as_symbols(
    name: str, given: Symbols | ArrayLike, variance: ArrayLike | None, layout: Layout, frames: int
) -> Symbols:
    """`Symbols` as they are, or else from an array with its `variance`. The kernels would not notice other frames."""
    if variance is not None and as_array("variance", variance).ndim == 1:  # one for each frame
        variance = variance_array(variance, (frames,)).reshape(-1, *(1,) * len(layout.symbols_shape))
    if not isinstance(given, Symbols):
        if variance is None:
            raise ValueError(f"{name} that are an array need their variance")
        return Symbols.of_arrays(name, given, variance, layout, frames)
    if variance is not None or given.planes.shape != (frames, layout.transmit, layout.rows, 2, layout.width):
        return Symbols.of_arrays(name, given.values, given.variances if variance is None else variance, layout, frames)
    return given
