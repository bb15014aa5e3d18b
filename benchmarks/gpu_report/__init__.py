"""Checks and times gpunewton on a real GPU. See __main__.py."""
