"""What is uncertain: marginals, their dependence, scenarios and data files."""
