"""A solution or a simulation in the names of its model."""
