import os

# Tests run in parallel processes, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
