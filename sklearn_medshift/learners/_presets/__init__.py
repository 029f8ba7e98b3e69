"""What the names "linear", "auto" and "thorough" stand for."""
