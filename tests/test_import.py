"""The package loads its names on first use."""

import subprocess
import sys

import pytest

import botorch_nested


def test_importing_the_package_does_not_load_pytorch():
    code = "import sys, botorch_nested; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_names_can_be_listed_and_a_wrong_one_is_refused():
    assert {"minimize", "NestedModel"} <= set(dir(botorch_nested))
    with pytest.raises(AttributeError, match="minimise"):
        _ = botorch_nested.minimise
