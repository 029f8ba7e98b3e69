"""From the user's X and y to checked arrays by role. No other room reads X.

Start with `sample.py` and `study.py`, which hold the data, and then `reading.py`, which makes them.
"""
