"""The `numpy` backend, against which the others are tested."""
