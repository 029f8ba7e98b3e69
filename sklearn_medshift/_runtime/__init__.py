"""How the work is run: workers, threads, warnings, Dask partitions and the cache.

Nothing here knows any statistics. Read `workers.py` first, which runs the tasks of a fit, and then
`notices.py`, which carries their warnings back.
"""
