"""A model of the `cuda` backend's speed, for where there is no GPU. docs/gpu.md explains it."""
