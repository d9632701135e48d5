"""Files of samples for software radios: the commands `transmit` and `receive`."""
