"""Finished answers as plain data: their intervals, their pooling and their files."""
