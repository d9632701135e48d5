"""Modulation and coding schemes, and the size of a transport block, by TS 38.214."""

import math

# Tables 5.1.3.1-1 to -3 give these rates times 1024 for each number of bits a symbol, in the order of the index.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}
MCS_TABLES = {
    table: [(2**bits, rate / 1024) for bits, rates in rows.items() for rate in rates] for table, rows in _RATES.items()
}
"""This gives the QAM order and the code rate of each table and index."""

# These are the sizes of Table 5.1.3.2-1.
_SMALL_SIZES = (
    *range(24, 193, 8), 208, 224, 240, 256, 272, 288, 304, 320, 336, 352, 368, 384, 408, 432, 456, 480, 504, 528, 552,
    576, 608, 640, 672, 704, 736, 768, 808, 848, 888, 928, 984, 1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320,
    1352, 1416, 1480, 1544, 1608, 1672, 1736, 1800, 1864, 1928, 2024, 2088, 2152, 2216, 2280, 2408, 2472, 2536, 2600,
    2664, 2728, 2792, 2856, 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip


def block_size(coded_bits: int, rate: float) -> int:
    """Return the transport block size, by 5.1.3.2 from step 2 on, for resource elements that hold `coded_bits`."""
    wanted = round(coded_bits * rate, 6)  # A decimal rate then falls on the side of a step that it means.
    if wanted <= 3824:
        step = 2 ** max(3, int(wanted).bit_length() - 7)
        return next(size for size in _SMALL_SIZES if size >= wanted // step * step)
    step = 2 ** (int(wanted - 24).bit_length() - 6)
    with_crc = max(3840, step * math.floor((wanted - 24) / step + 0.5)) + 24
    most = 3840 if rate <= 0.25 else 8448  # A code block holds so many bits, with its own CRC if there are several.
    blocks = 1 if with_crc <= most else math.ceil(with_crc / (most - 24))
    return 8 * blocks * math.ceil(with_crc / (8 * blocks)) - 24
