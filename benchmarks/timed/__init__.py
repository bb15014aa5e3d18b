"""What `make bench` times with pytest-benchmark."""
