"""Thaj and Viterbo's Rake detector."""
