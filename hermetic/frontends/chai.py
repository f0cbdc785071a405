"""chai-mod.toml, the Chai language's module file. It has profiles to resolve, but no targets."""

import os
import re
from dataclasses import replace

from hermetic.frontends import MANIFEST_NAME, profiles
from hermetic.frontends.reading.source import Source
from hermetic.frontends.reading.toml_tables import Table, parse
from hermetic.graph import Graph, Module

_TELLTALE = re.compile(r"(?m)^[ \t]*(chai-version[ \t]*=|\[module\])")


def recognises(file: str, text: str) -> bool:
    name = os.path.basename(file)
    return name == "chai-mod.toml" or (name != MANIFEST_NAME and bool(_TELLTALE.search(text)))


def load(source: Source, text: str) -> Graph:
    top = parse(source.file, text)
    module = top.table("module") if "module" in top else top
    module.require(("name",), "the module")
    entries = [_respelled(entry) for entry in (module if "profiles" in module else top).tables("profiles")]
    elision = module.flag("enable-profile-elision", module.flag("allow-profile-elision", True))
    try:
        base = profiles.select_base(profiles.read(entries), source.profile, profiles.this_machine(), elision)
    except profiles.NoProfileError as error:
        raise (entries[0] if entries else module).error(str(error)) from None
    name, version = module.string("name") or "", module.string("version") or ""
    return Graph(
        format="chai",
        file=source.file,
        root=source.probe.realpath(os.path.dirname(source.file)),
        targets={},
        default=(),
        advice=lambda *_: "",
        modules=(Module("", name, version, base.as_json() if base else None),),
        warnings=() if "chai-version" in module else (f"{source.file}: Chai itself needs a chai-version",),
    )


def _respelled(profile: Table) -> Table:
    """Chai's own files have several names for `output-dir`."""
    for spelling in ("output-dir", "output-path", "output"):
        if spelling in profile:
            return replace(profile, values=profile.values | {"output-dir": profile.string(spelling)})
    return profile
