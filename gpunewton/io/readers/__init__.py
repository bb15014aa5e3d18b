"""One reader a data format. Each returns a `Dataset`, which `io.datasets` then checks."""
