from ..io.record import Options

__all__ = ["Options"]
