"""Detectors: from received frames and their CSI to unbiased estimates of the symbols, with their error variances."""
