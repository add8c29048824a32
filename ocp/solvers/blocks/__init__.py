"""Independent blocks, solved apart under the limits that they share."""
