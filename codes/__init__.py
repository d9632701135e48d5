"""Channel coding: Sionna's 5G NR LDPC code and interleavers, and their compiled twins.

LLRs are log P(0) / P(1), held as int8 in steps of 1 / `LLR_STEPS`. Bits are int8 too.
"""

LLR_STEPS = 8
LLR_LIMIT = 127
