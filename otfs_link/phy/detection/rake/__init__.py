"""Thaj and Viterbo's Rake detector: maximal ratio combining (MRC) of the delay branches, with decision feedback.

Equations are numbered as in their paper; docs/paper.md lists where we depart from it.
"""
