"""Between bits and symbols: the mapper, the slicer and the demapper."""
