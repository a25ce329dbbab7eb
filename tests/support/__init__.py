"""Independent calculations and synthetic experiments that tests and benchmarks share."""

import pytest

pytest.register_assert_rewrite("tests.support.clean")
