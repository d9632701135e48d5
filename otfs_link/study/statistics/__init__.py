"""From frames' records to rates, intervals and gains."""
