"""Linear models: the presets' GLMs, and the highly adaptive lasso."""
