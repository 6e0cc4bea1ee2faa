"""The jobs that `make bench` times. A few also have a part that `make reproduce` runs."""
