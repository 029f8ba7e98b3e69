"""Workers, threads, warnings and the cache. It knows no statistics."""
