"""Limits on input, far above real use, so that no file can exhaust time or memory."""

# A model of 1,000 states with labels takes about 0.3 MB.
MAX_MODEL_BYTES = 2_000_000
# Hourly data for a decade is 88,000 rows and a few MB.
MAX_TABLE_BYTES = 50_000_000
MAX_TABLE_ROWS = 500_000
MAX_TABLE_COLUMNS = 5_000
MAX_TABLE_CELLS = 5_000_000
# Trees are evaluated, hashed and pickled by recursion, at several Python frames a level.
MAX_NESTING = 64
# A sum over 1,000 districts and their ages, with real names, is about 300,000 characters.
MAX_EXPRESSION_CHARACTERS = 1_000_000
MAX_NAME_CHARACTERS = 100
# Periods of a held control, each a mesh interval. Hourly for a decade is 88,000.
MAX_HELD_PERIODS = 100_000
# Pulses within the horizon. Weekly for a decade is 520.
MAX_PULSES = 2_000
# The values of a whole-number control. A search tries each of them in each period.
MAX_VALUES = 100
# Whole numbers in one search, which simulates a change of each. Daily for five years is 1,826.
MAX_WHOLE_NUMBERS = 2_000
# Switches whose times are optimised, each a decision and a pulse.
MAX_FREE_SWITCHES = 50
# Periods of mod(t, ...) in the horizon or the run-in. The search for its jumps has 8,192 samples.
MAX_MOD_PERIODS = 8_000
# Real scenarios build on one or two files.
MAX_SCENARIO_CHAIN = 20
# States, controls, and the values that pulses' controls take, in one coupled system: ten times the
# largest that the benchmarks solve. A model may have more, in blocks that do not act on each other.
MAX_COUPLED = {"states": 1_000, "controls": 100, "amounts": 2_000}
# Each of these leaves room for 2,000 districts of 20 states and 10 controls.
MAX_GROUP_MEMBERS = 2_000
MAX_ENTRIES = {"equations": 50_000, "initial": 50_000, "controls": 20_000}
MAX_OTHER_ENTRIES = 100_000
MAX_AMOUNTS = 200_000
# Names, numbers and operators once sums are spelt out. A 100 x 100 contact matrix takes 50,000.
MAX_EXPANDED_TERMS = 3_000_000
