"""One solution or simulation: from a model to its result, and how that is shown."""
