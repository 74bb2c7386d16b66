"""Plain functions of the uncertain parameters, and their propagation."""
