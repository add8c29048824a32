"""What every method shares: the compiled problem, trajectories, and their integration."""
