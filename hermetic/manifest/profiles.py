"""Build profiles, and the rules that give each module one. Pure: nothing here looks at a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hermetic.machine import MACHINES, Platform
from hermetic.manifest.toml_tables import Table, quote

SYSTEMS = ("linux", "windows", "darwin", "freebsd")
ARCHITECTURES = ("amd64", "i386", "arm64", "arm", "riscv64", "ppc64le", "s390x", "loong64")
FORMATS = ("bin", "lib", "obj", "asm", "llvm", "mir")

_REQUIRED = ("name", "target-os", "target-arch", "debug", "format", "output-dir")
KEYS = (*_REQUIRED, "link-objects", "default", "base-only", "config")


@dataclass(frozen=True, slots=True)
class Profile:
    name: str
    platform: Platform
    debug: bool
    format: str
    output_dir: str
    link_objects: tuple[str, ...] = ()
    default: bool = False
    base_only: bool = False
    config: Mapping[str, str] = field(default_factory=dict)
    elided: bool = False  # the base profile, standing in for one that the module lacks

    def __str__(self) -> str:
        return f"{self.name} ({self.platform}, {'debug' if self.debug else 'release'})"

    def as_json(self) -> dict[str, object]:
        return {
            "name": self.name,
            "target-os": self.platform.os,
            "target-arch": self.platform.arch,
            "debug": self.debug,
            "format": self.format,
            "output-dir": self.output_dir,
            "link-objects": list(self.link_objects),
            "config": dict(self.config),
            "elided": self.elided,
        }


class NoProfileError(Exception):
    """The rules give a module no profile. The caller knows which file to blame."""


def read(entries: Sequence[Table]) -> list[Profile]:
    profiles: dict[str, Profile] = {}
    for entry in entries:
        entry.require(_REQUIRED, "this profile")
        name = entry.string("name") or ""
        if not name or name in profiles:
            raise entry.error(f"the profile name {quote(name)} is empty or taken; choose another", "name")
        machine = entry.string("target-arch") or ""
        profiles[name] = Profile(
            name=name,
            platform=Platform(
                entry.choice("target-os", SYSTEMS) or "",
                MACHINES.get(machine) or entry.choice("target-arch", ARCHITECTURES) or "",
            ),
            debug=entry.flag("debug", False),
            format=entry.choice("format", FORMATS) or "",
            output_dir=entry.string("output-dir") or "",
            link_objects=tuple(entry.strings("link-objects")),
            default=entry.flag("default", False),
            base_only=entry.flag("base-only", False),
            config=entry.scalars("config"),
        )
    return list(profiles.values())


def select_base(
    profiles: Sequence[Profile], asked: str | None, machine: Platform, elision: bool = True
) -> Profile | None:
    """The root module's profile. None if it declares none, and may go without."""
    offer = ", ".join(map(str, profiles))
    if asked is not None:
        for profile in profiles:
            if profile.name == asked:
                return profile
        fix = f"choose from {offer}" if profiles else "add it under [[profiles]], or leave out -p"
        raise NoProfileError(f"there is no profile {quote(asked)}; {fix}")
    chosen = _native(profiles, machine)
    if chosen is None and (profiles or not elision):
        fix = f"add one, or choose with -p from {offer}" if profiles else "add one under [[profiles]]"
        raise NoProfileError(f"no profile matches this machine ({machine}); {fix}")
    return chosen


def select_for_module(
    profiles: Sequence[Profile], base: Profile | None, machine: Platform, elision: bool = True
) -> Profile | None:
    """The profile of any module but the root. With no base profile, the machine is what it must match."""
    open_to_it = [profile for profile in profiles if not profile.base_only]
    if base is None:
        chosen = _native(open_to_it, machine)
    elif chosen := _matching(open_to_it, base.platform, base.debug):
        chosen = replace(chosen, format=base.format, output_dir=base.output_dir)
    if chosen is None and not elision:
        wanted = f"the base profile {base}" if base else f"this machine ({machine})"
        fix = "add one that is not base-only, or set enable-profile-elision = true"
        raise NoProfileError(f"no profile matches {wanted}, and elision is off; {fix}")
    return chosen or (base and replace(base, elided=True))


def _native(profiles: Sequence[Profile], machine: Platform) -> Profile | None:
    return _matching(profiles, machine, debug=True) or _matching(profiles, machine, debug=False)


def _matching(profiles: Sequence[Profile], platform: Platform, debug: bool) -> Profile | None:
    """Of those that match, the first marked `default`, or else the first."""
    matches = (profile for profile in profiles if (profile.platform, profile.debug) == (platform, debug))
    return min(matches, key=lambda profile: not profile.default, default=None)
