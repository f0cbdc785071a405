"""Runs one command, shows it only the files that it is granted, and says what it touched.

The names here are what running a command needs. `sandbox.rules` says what each path shows, and may be
imported too, because checking a trace must give the same answers as the file server.

Each name is loaded on first use. The client brings in trio, which the file server cannot afford.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sandbox.client import doctor
    from sandbox.client.pool import Controls, Pool
    from sandbox.client.spawn import Spawned, spawn_worker
    from sandbox.errors import SandboxError, UnavailableError
    from sandbox.job import Answer, Job, Outcome
    from sandbox.rules.layout import Layout
    from sandbox.rules.view import Grants
else:
    _EXPORTS = {
        "client.pool": ("Controls", "Pool"),
        "client.spawn": ("Spawned", "spawn_worker"),
        "errors": ("SandboxError", "UnavailableError"),
        "job": ("Answer", "Job", "Outcome"),
        "rules.layout": ("Layout",),
        "rules.view": ("Grants",),
    }

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name == "doctor":
            return import_module("sandbox.client.doctor")
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(import_module(f"sandbox.{module}"), name)
        raise AttributeError(name)
