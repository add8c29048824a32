"""Ranking any table of strategies by incremental cost-effectiveness."""
