"""Channel coding: the 5G NR LDPC code, its transport blocks and the interleavers, in compiled kernels.

LLRs are log P(0) / P(1), held as int8 in steps of 1 / `LLR_STEPS`. Bits are int8 too.
"""

LLR_STEPS = 8
LLR_LIMIT = 127
