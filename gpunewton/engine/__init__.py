"""The method, written once for every backend: the objective, its curvature, and their memory."""
