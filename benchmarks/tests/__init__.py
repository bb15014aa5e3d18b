"""Tests of the benchmarks, which `make test` and `make sweep` run."""
