"""Weighted moments, the Gram–Charlier density and confidence intervals."""
