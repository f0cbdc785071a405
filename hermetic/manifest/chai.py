"""chai-mod.toml, the Chai language's module file. It has profiles to resolve, but no targets."""

import os
import re
from dataclasses import replace

from hermetic.frontends import MANIFEST_NAME
from hermetic.graph import Graph, Module
from hermetic.machine import this_machine
from hermetic.manifest import profiles
from hermetic.manifest.toml_tables import Table, parse
from hermetic.source import Source

_TELLTALE = re.compile(r"(?m)^[ \t]*(chai-version[ \t]*=|\[module\]|\[\[module\.profiles\]\])")


def recognises(file: str, text: str) -> bool:
    name = os.path.basename(file)
    return name == "chai-mod.toml" or (name != MANIFEST_NAME and bool(_TELLTALE.search(text)))


def load(source: Source, text: str) -> Graph:
    top = parse(source.file, text)
    inner = top.table("module")

    def holder(key: str) -> Table:
        """Real files keep their keys at the top or under [module], and some mix the two."""
        return inner if key in inner or (key not in top and "module" in top) else top

    def flag(key: str, default: bool) -> bool:
        return holder(key).flag(key, default)

    module = holder("name")
    module.require(("name",), "the module")
    entries = [_respelled(entry) for entry in holder("profiles").tables("profiles")]
    elision = flag("enable-profile-elision", flag("allow-profile-elision", True))
    try:
        base = profiles.select_base(profiles.read(entries), source.profile, this_machine(), elision)
    except profiles.NoProfileError as error:
        raise (entries[0] if entries else module).error(str(error)) from None
    name, version = module.string("name") or "", holder("version").string("version") or ""
    has_version = "chai-version" in holder("chai-version")
    return Graph(
        format="chai",
        file=source.file,
        root=source.probe.realpath(os.path.dirname(source.file)),
        targets={},
        default=(),
        advice=lambda *_: "",
        modules=(Module("", name, version, base.as_json() if base else None),),
        warnings=() if has_version else (f"{source.file}: Chai itself needs a chai-version",),
    )


def _respelled(profile: Table) -> Table:
    """Chai's own files have several names for `output-dir`."""
    for spelling in ("output-dir", "output-path", "output"):
        if spelling in profile:
            return replace(profile, values=profile.values | {"output-dir": profile.string(spelling)})
    return profile
