"""Layers, the networks that they make, and losses. Nothing here knows a device."""
