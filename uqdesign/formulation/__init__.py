"""From the user's model and criteria to the one-point and single-level Pyomo models."""
