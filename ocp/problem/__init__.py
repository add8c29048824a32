"""A system compiled for computation, and the trajectories that it gives."""
