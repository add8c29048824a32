"""The states and costates that belong to given controls, by an independent integrator."""
