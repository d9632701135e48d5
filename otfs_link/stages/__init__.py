"""Steps on the time signal, at either end of the chain."""
