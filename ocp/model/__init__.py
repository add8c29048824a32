"""From text to one checked, immutable Model."""
