"""TRANSITIONAL"""

from typing import Any

TrainingSet = Any
