"""Forward-backward sweeps: as papers run them, and with safeguards."""
