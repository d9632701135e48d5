"""A 5G NR transport block on plain arrays."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from codes.check_rules import CheckRule
from codes.encoder import Encoder
from codes.floats import chunks
from codes.ldpc import LayerOrder
from codes.rate_matching import add_selected, selected
from codes.transport import BlockFormat
from otfs_jit import Array, empty, running_on
from otfs_link.base.checks import bit_array, code_rate, llr_rows, whole_number
from otfs_link.base.limits import MAX_FRAME_BITS
from otfs_link.errors import StudyWarning
from otfs_link.phy.coding.ldpc_code import decoder_for
from otfs_link.phy.coding.settings import undecodable_block
from otfs_link.phy.modulation.points import bits_of

_VERSIONS = (0, 2, 3, 1)


@dataclass(frozen=True, eq=False)
class DecodedBlocks:
    """The result of `TransportBlock.decode`: `bits` (..., size) int8, and `solved` (...), true if every CRC passes."""

    bits: Array
    solved: Array


def _listed(name: str, values: Any) -> list[Any]:
    try:
        return list(values)
    except TypeError:
        raise ValueError(f"{name} must be a list with an entry for each transmission, not {values!r}") from None


class TransportBlock:
    """TS 38.212 6.2.1 to 6.2.6: CRCs, segmentation, LDPC, rate matching and the bit interleaver, but no scrambling.

    A block of `size` bits is sent in `coded_bits`, over all `layers`. The `rate` is the MCS's, and picks the base
    graph; by default it is size / coded_bits.

    >>> block = TransportBlock(size=1352, coded_bits=7200, qam=4, rate=193 / 1024)
    >>> bits = np.arange(block.size) % 2
    >>> llrs = [1.0 - 2.0 * block.encode(bits, version) for version in (0, 2)]
    >>> found = block.decode(llrs, redundancy_versions=[0, 2])
    >>> bool(found.solved), bool((found.bits == bits).all())
    (True, True)
    """

    def __init__(self, size: int, coded_bits: int, qam: int, rate: float | None = None, layers: int = 1) -> None:
        self.size = size = whole_number("size", size, 1, MAX_FRAME_BITS)
        self.coded_bits = coded_bits = whole_number("coded_bits", coded_bits, 1, MAX_FRAME_BITS)
        qam_bits = bits_of(qam)
        self.qam = 1 << qam_bits
        self.rate = size / coded_bits if rate is None else code_rate(rate, 1)
        self.layers = whole_number("layers", layers, 1, 4)
        if coded_bits % (element_bits := qam_bits * self.layers):
            raise ValueError(f"coded_bits must be a multiple of {element_bits}, for qam and layers, not {coded_bits}")
        self._format = BlockFormat(size, coded_bits, qam_bits, self.rate, self.layers)
        self.codewords = self._format.codewords  # The block is split into so many code blocks.
        if not self._format.counts[0]:
            raise ValueError(f"coded_bits = {coded_bits} leaves nothing for some of the {self.codewords} codewords")
        self._places, self._sent = self._format.bit_positions()
        self._sources = np.empty(coded_bits, np.intp)
        self._sources[self._places[self._sent]] = np.flatnonzero(self._sent)
        self._checked: set[frozenset[int]] = set()
        self._warn_if_undecodable([0])

    def _warn_if_undecodable(self, versions: list[int]) -> None:
        """Warn, once for each set of redundancy versions, if they cannot deliver the block even without noise."""
        if frozenset(versions) not in self._checked and not self._format.decodable(versions):
            warnings.warn(undecodable_block(self._format, versions), StudyWarning, stacklevel=3)
        self._checked.add(frozenset(versions))

    def __repr__(self) -> str:
        keys = "size", "coded_bits", "qam", "rate", "layers"
        return f"TransportBlock({', '.join(f'{key}={getattr(self, key)}' for key in keys)})"

    @running_on(None)
    def encode(self, bits: ArrayLike, redundancy_version: int = 0) -> Array:
        """Encode bits (..., size), each 0 or 1, into coded bits (..., coded_bits) int8."""
        version = whole_number("redundancy_version", redundancy_version, 0, 3)
        checked = bit_array("bits", bits, self.size)
        rows = checked.reshape(-1, self.size)
        code = self._format.code([version])
        coded = np.empty((len(rows), self.coded_bits), np.int8)
        for part in chunks(len(rows), self.codewords * code.length):
            segments = self._format.segments(rows[part])
            words = empty((len(segments), self.codewords, code.length), np.int8)
            Encoder(code).encode(segments, words)
            sent = selected(words, self._format.start(version), self._sent.shape[1])
            coded[part] = sent.reshape(len(words), -1).take(self._sources, axis=1)
        return coded.reshape(*checked.shape[:-1], self.coded_bits)

    @running_on(None)
    def decode(
        self, llrs: Any, redundancy_versions: Iterable[int] | None = None, iterations: int = 20, *,
        decoder: CheckRule = "min-star", layer_order: LayerOrder = "least-punctured",
    ) -> DecodedBlocks:  # fmt: skip
        """Combine and decode a list of transmissions, each log P(0) / P(1) of shape (..., coded_bits).

        Without `redundancy_versions`, a list has the versions 0, 2, 3, 1 in turn, and an array is one transmission.
        """
        transmissions, versions, batch = self._transmissions(llrs, redundancy_versions)
        self._warn_if_undecodable(versions)
        code = self._format.code(versions)
        engine = decoder_for(code, iterations, decoder, layer_order, self._format.word_crc)
        count = len(transmissions[0])
        bits = np.empty((count, self.size), np.int8)
        solved = np.empty(count, bool)
        for part in chunks(count, max(self.coded_bits, self.codewords * code.length)):
            totals = np.zeros((len(solved[part]), self.codewords, code.length))
            for rows, version in zip(transmissions, versions, strict=True):
                values = rows[part].take(self._places, axis=1)
                values[:, ~self._sent] = 0
                add_selected(totals, self._format.start(version), values)
            words = engine.decode(totals.reshape(-1, code.length))
            bits[part], passed = self._format.desegment(words.bits.reshape(len(totals), self.codewords, -1))
            solved[part] = passed & words.solved.reshape(len(totals), -1).all(axis=1)
        return DecodedBlocks(bits.reshape(*batch, self.size), solved.reshape(batch))

    def _transmissions(self, llrs: Any, versions: Any) -> tuple[list[Array], list[int], tuple[int, ...]]:
        """Check the arguments of `decode`, and return each transmission's rows, the versions and the batch's shape."""
        is_list = isinstance(llrs, list | tuple) and not (llrs and np.isscalar(llrs[0]))
        if versions is None:
            versions = [_VERSIONS[i % 4] for i in range(len(llrs) if is_list else 1)]
            given = llrs if is_list else [llrs]
        else:
            versions = _listed("redundancy_versions", versions)
            given = [llrs] if len(versions) == 1 and not is_list else _listed("llrs", llrs)
        if not given or len(given) != len(versions):
            problem = f"not {len(given)} for {len(versions)}"
            raise ValueError(f"llrs must list one transmission or more, as many as redundancy_versions, {problem}")
        rows, batches = zip(*(llr_rows(f"llrs[{i}]", x, self.coded_bits) for i, x in enumerate(given)), strict=True)
        if len(set(batches)) > 1:
            raise ValueError(f"the transmissions in llrs must have one shape, not batches of {list(batches)}")
        return list(rows), [whole_number("redundancy_versions", version, 0, 3) for version in versions], batches[0]
