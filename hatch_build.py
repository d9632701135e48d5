"""Chooses the version of Sionna to require: 1.2, on TensorFlow, unless the environment already has Sionna 2.

A fixed requirement cannot say that, since pip takes the newest version that it allows.
"""

import importlib.metadata
import os
import sysconfig
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def installed_sionna_2(name: str) -> str | None:
    # pip builds with the target's interpreter, and hides the target's packages only from sys.path.
    folders = [sysconfig.get_path("purelib")]
    found = next(iter(importlib.metadata.distributions(name=name, path=folders)), None)
    return found.version if found is not None and found.version.startswith("2.") else None


class SionnaVersion(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if (with_ray_tracer := installed_sionna_2("sionna")) is not None:
            build_data["dependencies"].append(f"sionna-no-rt=={with_ray_tracer}")  # both write the same files
        elif installed_sionna_2("sionna-no-rt") is None and os.environ.get("OTFS_LINK_SIONNA") != "2":
            build_data["dependencies"].append("sionna-no-rt<2")
