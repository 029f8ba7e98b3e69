"""What users read and look at: tables, the summary, the curve, diagnostics and plots."""
