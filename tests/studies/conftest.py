import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parent))  # for study_hooks, here and in the workers


@pytest.fixture
def small():
    """A static Tobit that fits in a few milliseconds."""
    return {
        "units": 80, "periods": 4, "regressors": {"x": "normal"}, "formula": "y ~ x",
        "truth": {"Intercept": 0.3, "x": 1.0, "effect_var": 1.0, "noise_var": 0.5},
    }  # fmt: skip
