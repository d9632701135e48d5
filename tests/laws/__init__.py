"""Laws that every study obeys, tried on random ones. A new key joins `studies.py`."""
