import sys
from pathlib import Path

# The problems with known optima are the benchmarks', which are not installed with the package.
sys.path.append(str(Path(__file__).parents[2]))
