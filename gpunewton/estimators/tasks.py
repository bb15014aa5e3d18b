from .coding import Coding as Task

__all__ = ["Task"]
