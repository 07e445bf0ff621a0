"""Proximal Newton steps for a linear model, in NumPy and float64: small problems cost calls, not arithmetic."""
