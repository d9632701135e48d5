"""What detectors and the decoder pass between them."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from otfs_jit import Array, aligned, for_user, from_user
from otfs_link.base.checks import as_array, finite_array, selected_count, variance_array
from otfs_link.ops.arrays import ONE, packed_shape
from otfs_link.ops.demapper import MOST_VARIANCE, Soft
from otfs_link.phy.waveform.layout import Layout

_CERTAIN = 0 * ONE


@dataclass(frozen=True, eq=False)
class Symbols:
    """A batch's data symbols: estimates with their error variances, or means with their variances.

    They stay `packed` for the kernels until you ask for `values` or `variances`.
    """

    layout: Layout
    packed: Array
    packed_variances: Array = field(default_factory=lambda: _CERTAIN)

    @classmethod
    def of(cls, values: Array, variances: Array, layout: Layout) -> "Symbols":
        """The symbols of these `values`, which are shaped as users see them. The `variances` broadcast to them."""
        of_values, of_variances = layout.placements
        shape = len(values), layout.layers, -1
        packed = of_values.packed(values.reshape(shape))
        if variances.size == 1:
            return cls(layout, packed, variances.astype(np.float32).reshape(ONE.shape))
        whole = np.broadcast_to(variances, values.shape).astype(np.float32, order="C")
        return cls(layout, packed, of_variances.scatter(whole.reshape(shape)).squeeze(-2))

    @property
    def soft(self) -> Soft:
        return Soft(self.packed, self.packed_variances)

    @property
    def values(self) -> Array:
        """The data as complex128 (frames, rows, N), without any pilots. Several layers add an axis after the frames.

        On a PyTorch device, they and the `variances` are tensors in single precision.
        """
        return for_user(self.layout.placements[0].values(self.packed).reshape(-1, *self.layout.symbols_shape), complex)

    @property
    def variances(self) -> Array:
        """The variances, shaped as the `values`."""
        whole = aligned(np.broadcast_to(self.packed_variances, self.packed.shape[:2] + self.layout.data_mask.shape))
        return for_user(self.layout.placements[1].gather(whole).reshape(-1, *self.layout.symbols_shape), float)

    def __getitem__(self, frames: Array | slice) -> "Symbols":
        """The symbols of the frames that a mask or a slice picks."""
        if selected_count(frames, len(self.packed)) == len(self.packed):
            return self
        is_shared = len(self.packed_variances) < len(self.packed)
        return Symbols(self.layout, self.packed[frames], self.packed_variances[slice(None) if is_shared else frames])

    def with_pilots(self) -> "Symbols":
        """The symbols with the pilots in their places, as symbols that are certain."""
        layout = self.layout
        if layout.on_grid is None:
            return self
        return Symbols(layout, layout.with_pilots(self.packed), self.packed_variances * layout.data_mask)


def as_symbols(
    name: str, given: Symbols | ArrayLike, variance: ArrayLike | None, layout: Layout, frames: int
) -> Symbols:
    """`Symbols` as they are, or else from a user's array with its `variance`."""
    if isinstance(given, Symbols):
        if variance is None and given.packed.shape == packed_shape((frames, layout.layers, *layout.is_data.shape)):
            return given  # The kernels would not notice another shape.
        variance = given.variances if variance is None else variance
        given = given.values
    if variance is None:
        raise ValueError(f"{name} that are an array need their variance")
    given, variance = from_user(given), as_array("variance", from_user(variance))
    if variance.ndim == 1:  # There is one for each frame.
        variance = variance_array(variance, (frames,)).reshape(-1, *(1,) * len(layout.symbols_shape))
    values = finite_array(name, given, np.complex128, (frames, *layout.symbols_shape))
    return Symbols.of(values, np.minimum(variance_array(variance, values.shape), MOST_VARIANCE), layout)
