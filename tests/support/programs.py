"""Finds the programs that we did not write, or skips the test with the line that installs them."""

import os
import shutil

import pytest


def system_program(name, debian_package=None):
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if path is None:
        pytest.skip(f"{name} is missing: sudo apt-get install {debian_package or name}")
    return path
