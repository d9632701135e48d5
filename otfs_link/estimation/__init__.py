"""Channel estimates from pilots, and from the decoder's soft symbols."""
