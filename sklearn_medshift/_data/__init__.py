"""Turn the user's X and y into checked arrays by role. No other room reads X.

Start with `sample.py` and `study.py`, which hold the data, and then `reading.py`, which makes them.
`visits.py` reads a study over time, and `new_rows.py` reads rows that were not in the fit.
`forms.py` tells plain columns from embeddings and from text, which `objects.py` carries.
`skipped.py` lets rows go on after a gap, and `wide.py` makes one row a person from a long table.
"""
