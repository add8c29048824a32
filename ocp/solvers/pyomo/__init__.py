"""A second transcription, in Pyomo.DAE."""
