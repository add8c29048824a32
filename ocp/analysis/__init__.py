"""Rankings, budgets, uncertainty, scans, robust schedules, fits, R0, derivations and checks."""
