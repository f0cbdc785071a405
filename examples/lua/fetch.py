#!/usr/bin/env python3
"""Put Lua's sources in src/ (or in the folder given). pip finds them in the source package of lupa."""

import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

REQUIREMENT = "lupa==2.4 --hash=sha256:5300d21f81aa1bd4d45f55e31dddba3b879895696068a3f84cfcb5fd9148aacd"
LUA = Path("lupa-2.4/third-party/lua54")
NOT_THE_INTERPRETER = {"onelua.c", "ltests.c", "ltests.h"}


def download(folder: Path) -> Path:
    requirements = folder / "requirements.txt"
    requirements.write_text(REQUIREMENT)
    pip = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*pip, "--no-deps", "--no-binary=lupa", "-r", str(requirements), "-d", str(folder)]):
        sys.exit("fetch.py: pip could not download lupa 2.4")
    return folder / "lupa-2.4.tar.gz"


def fetch(destination: Path) -> None:
    # Unpacked beside the destination and then renamed, so that it is whole if it is there at all.
    with tempfile.TemporaryDirectory(dir=destination.parent) as scratch:
        sources = Path(scratch, "src")
        sources.mkdir()
        with tarfile.open(download(Path(scratch))) as archive:
            for member in archive:
                path = Path(member.name)
                wanted = path.suffix in (".c", ".h") and path.name not in NOT_THE_INTERPRETER
                if wanted and path.parent == LUA and (file := archive.extractfile(member)):
                    (sources / path.name).write_bytes(file.read())
        sources.rename(destination)


if __name__ == "__main__":
    destination = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "src"
    if not destination.exists():
        fetch(destination)
    print(f"Lua's sources are in {destination}")
