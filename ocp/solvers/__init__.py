"""From a System to a verified Answer."""
