"""Channel estimation: from pilots, and the decoder's soft symbols, to a receiver's channel state information (CSI)."""
