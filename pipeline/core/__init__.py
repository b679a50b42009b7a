"""What every other folder builds on: columns of rows, stored state, time, ids and compiled kernels."""
