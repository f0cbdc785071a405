"""Unpacks a project's source from a package registry. Downloads are kept between runs."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

_APT = Path("/etc/apt")


def debian(package: str, downloads: Path, checkout: Path) -> str:
    """Upstream's own archive from Debian's source package, without Debian's patches. Returns its version."""
    folder = downloads / package
    if not _archives(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _apt_get(downloads, "source", "--download-only", "--only-source", package, cwd=folder)
    archive = _archives(folder)[-1]
    shutil.rmtree(checkout, ignore_errors=True)
    checkout.mkdir(parents=True)
    subprocess.run(
        ["tar", "-xf", archive, "--strip-components=1", "--no-same-owner"], cwd=checkout, check=True
    )
    return re.split(r"\.orig|[+~]|\.dfsg", archive.name.partition("_")[2])[0]


def debian_crate(crate: str, downloads: Path, checkout: Path) -> str:
    """A Rust crate, from the binary package in which Debian ships its source. Returns its version."""
    folder = downloads / crate
    if not any(folder.glob("*.deb")):
        folder.mkdir(parents=True, exist_ok=True)
        _apt_get(downloads, "download", f"librust-{crate}-dev", cwd=folder, kind="deb")
    shutil.rmtree(checkout, ignore_errors=True)
    checkout.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=checkout.parent) as unpacked:
        subprocess.run(["dpkg-deb", "--extract", max(folder.glob("*.deb")), unpacked], check=True)
        (source,) = Path(unpacked).glob("usr/share/cargo/registry/*")
        source.rename(checkout)
    return source.name.rpartition("-")[2]


def _archives(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.orig.tar.*") if path.suffix != ".asc")


def _apt_get(downloads: Path, *words: str, cwd: Path, kind: str = "deb-src") -> None:
    """Runs with lists of its own, so that the machine needs no deb-src line and is left as it was."""
    home = downloads / f"apt-{kind}"
    settings = {
        "Dir::Etc::SourceList": "/dev/null",
        "Dir::Etc::SourceParts": home / "sources",
        "Dir::State::Lists": home / "lists",
        "Dir::Cache": home / "cache",
    }
    command = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
    if not any(home.glob("lists/*_Sources*" if kind == "deb-src" else "lists/*_Packages*")):
        for name in ("sources", "lists/partial", "cache"):
            (home / name).mkdir(parents=True, exist_ok=True)
        for file in (_APT / "sources.list", *_APT.glob("sources.list.d/*")):
            if file.is_file() and re.search(r"/(?:debian|ubuntu)\b", text := file.read_text()):
                (home / "sources" / file.name).write_text(
                    re.sub(r"(?m)^(Types: )?deb(?=\s)", rf"\1{kind}", text)
                )
        subprocess.run([*command, "update"], check=True)
    subprocess.run([*command, *words], cwd=cwd, check=True)
