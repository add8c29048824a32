"""A second transcription, in Pyomo.DAE."""

NO_JUMPS = "the states of Pyomo.DAE cannot jump, as pulses and decided initial values need."
