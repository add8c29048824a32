"""From a Model to a verified Solution."""
