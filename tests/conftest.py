import os

# BLAS threads only slow matrices this small, and would fight with the tests' own workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
