"""Measures speed and memory."""

from ..subcommands import run

SUBCOMMANDS = (
    "peers",
    "imported",
    "curvature",
    "density",
    "hessian",
    "influence",
    "normalised",
    "checkout",
    "scaling",
    "startup",
    "first-run",
    "memory",
    "ranks",
    "reading",
    "compiling",
)

if __name__ == "__main__":
    run(__package__, __doc__, SUBCOMMANDS)
