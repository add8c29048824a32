"""Starting points that are true trajectories."""
