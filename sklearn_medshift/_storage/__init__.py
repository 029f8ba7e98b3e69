"""Saved results. Every later release must open these files; the manual describes the format."""
