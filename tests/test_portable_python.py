"""Pythons from conda-forge and uv are built for an old C library, and lack the newer system calls."""

STRIP = """
import os, signal
for module, name in (os, "memfd_create"), (os, "pidfd_open"), (signal, "pidfd_send_signal"):
    vars(module).pop(name, None)
spawn = os.posix_spawn
def without_setsid(*arguments, **options):
    assert "setsid" not in options
    return spawn(*arguments, **options)
os.posix_spawn = without_setsid
"""


def test_a_build_and_its_server_need_none_of_the_newer_calls(ws, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(STRIP)
    ws.env |= {"PYTHONPATH": str(tmp_path)}
    ws.manifest("[targets.it]\nrun = 'echo made >$HERMETIC_OUT/it'")
    ws.build()
    assert ws.output("it/it") == "made\n"
    ws.build("--no-cache", env={"HERMETIC_SERVER": "on"})
    assert "stopped the server" in ws.hermetic("server", "stop").stdout
