"""X and y as the user gave them: frames, columns, rows and roles."""
