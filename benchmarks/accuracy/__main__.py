"""Measures how good the trained models are."""

from ..subcommands import run

SUBCOMMANDS = (
    "solvers",
    "default",
    "airnet",
    "few-images",
    "paper",
    "photos",
    "photos-table",
    "half-precision",
    "wrong-labels",
)

if __name__ == "__main__":
    run(__package__, __doc__, SUBCOMMANDS)
