"""The ranking over samples of the uncertain values."""
