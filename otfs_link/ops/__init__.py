"""Operations on a batch of arrays: planes, FFTs, filters, resampling and random streams."""
