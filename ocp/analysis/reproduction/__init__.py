"""R0, its sensitivity indices, and the equilibria."""
