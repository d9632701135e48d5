"""The statistics that turn frames' records into rates, intervals and gains."""
