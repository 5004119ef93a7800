"""Kernels do not check their indices. Here they are compiled to, and the tests of fitting run again."""

from pathlib import Path

import pytest

from tests.model.test_compiled import python

pytestmark = pytest.mark.long


def test_no_kernel_indexes_outside_an_array(tmp_path):
    arguments = "-m", "pytest", "--quiet", "tests/model", "tests/estimation"
    done = python(*arguments, folder=Path(__file__).parents[2], NUMBA_BOUNDSCHECK=1, COPJM_CACHE=tmp_path)
    assert " passed" in done.stdout
