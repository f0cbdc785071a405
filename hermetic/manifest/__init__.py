"""Reads hermetic.toml: the root's manifest and those of its modules become one graph.

All that knows the manifest's format is in this package. `adopt` writes and amends manifests by building.
"""

import os
from dataclasses import replace
from functools import partial

from hermetic import generated
from hermetic.graph import Graph, Linked, Module
from hermetic.machine import this_machine
from hermetic.manifest import host_and_remote, profiles
from hermetic.manifest.advice import advise, refine
from hermetic.manifest.catalogue import Catalogue
from hermetic.manifest.module import Manifest, read_all
from hermetic.manifest.profiles import Profile
from hermetic.manifest.targets import TargetReader
from hermetic.manifest.toml_tables import quote
from hermetic.probe import ALWAYS_IGNORED
from hermetic.source import Source
from paths import Patterns, below, join


def load(source: Source, text: str) -> Graph:
    probe = source.probe
    root = probe.realpath(os.path.dirname(source.file))
    manifests = read_all(probe, root, source.file, text)
    main = manifests[0]
    declared = [_profiles(manifest) for manifest in manifests]
    chosen = _select(manifests, declared, source.profile)

    ignore = [pattern for manifest in manifests for pattern in manifest.patterns(manifest.top, "ignore")]
    # Every profile's folder, not just the chosen one's, or a build with one would disturb the others.
    output_dirs = {profile.output_dir for profile in declared[0]}
    ignore += generated.patterns(probe, root, output_dirs)
    store = source.store and below(probe.realpath(source.store), root)
    ignored = Patterns([*ignore, *ALWAYS_IGNORED], [store] if store else [])

    targets = Catalogue()
    for manifest, profile in zip(manifests, chosen, strict=True):
        config = main.top.scalars("config") | manifest.top.scalars("config")
        config |= _profile_config(profile, manifest.folder) | dict(source.config)
        link_objects = profile.link_objects if profile else ()
        targets.read(TargetReader(manifest, config, link_objects, probe, root, ignored))
    targets.resolve_deps()
    for folder in sorted(output_dirs):
        targets.keep_out_of(folder)

    host = host_and_remote.host(probe, root, manifests)
    by_name = targets.by_name
    if host.home_links:
        by_name = {name: replace(target, home_links=host.home_links) for name, target in by_name.items()}

    return Graph(
        format="manifest",
        file=source.file,
        root=root,
        targets=by_name,
        default=targets.default(main.top),
        advice=partial(advise, root, probe),
        refine=refine,
        delivery=Linked(join(root, chosen[0].output_dir) if chosen[0] else None),
        ignore=tuple(ignore),
        host_paths=host.paths,
        host_bin=host.bin,
        modules=tuple(map(partial(_module, root), manifests, chosen)),
        remote=host_and_remote.remote(main.top),
        warnings=targets.warnings(),
    )


def _profiles(manifest: Manifest) -> list[Profile]:
    """The manifest's profiles, with their paths relative to the root."""
    entries = manifest.top.tables("profiles")
    for entry in entries:
        entry.only(profiles.KEYS)
    found = []
    for entry, profile in zip(entries, profiles.read(entries), strict=True):
        objects = enumerate(profile.link_objects)
        paths = tuple(manifest.path(entry, path, "link-objects", index) for index, path in objects)
        output_dir = manifest.path(entry, profile.output_dir, "output-dir")
        if Patterns(ALWAYS_IGNORED).matches(output_dir):
            problem = f"output-dir {quote(profile.output_dir)} is in a folder of git's or hermetic's own"
            raise entry.error(f'{problem}; choose another, such as "out"', "output-dir")
        found.append(replace(profile, link_objects=paths, output_dir=output_dir))
    return found


def _select(
    manifests: list[Manifest], declared: list[list[Profile]], asked: str | None
) -> list[Profile | None]:
    machine = this_machine()
    chosen: list[Profile | None] = []
    for manifest, own in zip(manifests, declared, strict=True):
        elision = manifest.top.flag("enable-profile-elision", True)
        try:
            if chosen:
                chosen.append(profiles.select_for_module(own, chosen[0], machine, elision))
            else:
                chosen.append(profiles.select_base(own, asked, machine, elision))
        except profiles.NoProfileError as error:
            raise manifest.top.error(str(error), "profiles" if own else "enable-profile-elision") from None
    return chosen


def _profile_config(profile: Profile | None, folder: str) -> dict[str, str]:
    if profile is None:
        return {}
    return {
        "target-os": profile.platform.os,
        "target-arch": profile.platform.arch,
        "debug": str(profile.debug).lower(),
        "format": profile.format,
        "link-objects": "\n".join(os.path.relpath(f"/{path}", f"/{folder}") for path in profile.link_objects),
        **profile.config,
    }


def _module(root: str, manifest: Manifest, profile: Profile | None) -> Module:
    name = manifest.top.string("name") or os.path.basename(manifest.folder or root)
    version = manifest.top.string("version") or ""
    return Module(manifest.folder, name, version, profile.as_json() if profile else None)
