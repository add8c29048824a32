"""Every strategy of a model, solved and ranked by cost-effectiveness."""
