"""The observed and the calibrated score test of a block of markers."""
