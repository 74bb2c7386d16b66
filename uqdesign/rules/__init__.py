"""Integration rules. A rule yields weighted points and knows nothing of models."""
