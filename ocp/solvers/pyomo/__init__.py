"""A second transcription, in Pyomo.DAE."""

NO_JUMPS = "Pyomo.DAE has no jumps, which {} needs."
