"""The tools that a fresh machine may lack."""

import os
import shutil

import pytest


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("SBGPU_REQUIRE_ALL") else pytest.skip)(reason)


def program(name):
    path = shutil.which(name)
    require(path, f"{name} is not installed")
    return path
