"""The design solve, the operating solve, and the solution that joins them."""
