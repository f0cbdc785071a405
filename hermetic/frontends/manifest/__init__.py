"""hermetic.toml: the root's manifest and those of its modules become one graph."""

import os
from dataclasses import replace
from functools import partial

from hermetic.frontends import generated, profiles
from hermetic.frontends.manifest import outside
from hermetic.frontends.manifest.advice import advise
from hermetic.frontends.manifest.module import Manifest, read_all, target_name
from hermetic.frontends.manifest.targets import TargetReader
from hermetic.frontends.profiles import Profile
from hermetic.frontends.source import Source
from hermetic.frontends.toml_tables import Table, quote
from hermetic.graph import OUT_FOLDER, Graph, Module, Target, did_you_mean, link_name
from hermetic.probe import ALWAYS_IGNORED
from sandbox.disk import below, join
from sandbox.patterns import Patterns


def load(source: Source, text: str) -> Graph:
    probe = source.probe
    root = probe.realpath(os.path.dirname(source.file))
    manifests = read_all(probe, root, source.file, text)
    main = manifests[0]
    declared = [_profiles(manifest) for manifest in manifests]
    chosen = _select(manifests, declared, source.profile)

    ignore = [pattern for manifest in manifests for pattern in manifest.patterns(manifest.top, "ignore")]
    # Every profile's folder, not just the chosen one's, or a build with one would disturb the others.
    ignore += generated.patterns(probe, root, [profile.output_dir for profile in declared[0]])
    store = source.store and below(probe.realpath(source.store), root)
    ignored = Patterns([*ignore, *ALWAYS_IGNORED], [store] if store else [])

    targets = _Targets()
    for manifest, profile in zip(manifests, chosen, strict=True):
        config = main.top.scalars("config") | manifest.top.scalars("config")
        config |= _profile_config(profile, manifest.folder) | dict(source.config)
        link_objects = profile.link_objects if profile else ()
        targets.read(TargetReader(manifest, config, link_objects, probe, root, ignored))
    targets.resolve_deps()

    return Graph(
        format="manifest",
        file=source.file,
        root=root,
        targets=targets.by_name,
        default=targets.default(main.top),
        advice=partial(advise, root),
        ignore=tuple(ignore),
        host_paths=outside.host_paths(probe, root, manifests, "paths"),
        host_bin=outside.host_paths(probe, root, manifests, "bin"),
        output_dir=join(root, chosen[0].output_dir) if chosen[0] else None,
        modules=tuple(map(partial(_module, root), manifests, chosen)),
        remote=outside.remote(main.top),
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
    machine = profiles.this_machine()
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


class _Targets:
    """The targets of all modules, and the checks that need them all."""

    def __init__(self) -> None:
        self.by_name: dict[str, Target] = {}
        self._by_link: dict[str, Target] = {}
        self._tables: dict[str, Table] = {}

    def read(self, reader: TargetReader) -> None:
        tables = reader.manifest.top.table("targets")
        for written in tables:
            table = tables.table(written)
            target, *runs = reader.read(written, table)
            self._claim_link(target, table)
            self._tables[target.name] = table
            self.by_name.update((each.name, each) for each in (target, *runs))

    def _claim_link(self, target: Target, table: Table) -> None:
        link = link_name(target.name)
        other = self._by_link.setdefault(link, target)
        if other is not target:
            clash = "is defined twice" if other.name == target.name else f"collides with {other.name}"
            problem = f"{target.name} {clash} ({other.file}:{other.line}): both would be {OUT_FOLDER}/{link}"
            raise table.error(f"{problem}; rename one")

    def resolve_deps(self) -> None:
        for name, target in self.by_name.items():
            if target.deps and not target.union:
                deps = self._resolve(self._tables[target.group or name], "deps", target.module)
                if deps != target.deps:
                    self.by_name[name] = replace(target, deps=deps)

    def default(self, top: Table) -> tuple[str, ...]:
        if "default" not in top:
            return tuple(self._tables)
        names = self._resolve(top, "default", "")
        for name in names:
            if group := self.by_name[name].group:
                raise top.error(f"default names one run of a foreach; name {group} instead", "default")
        return names

    def warnings(self) -> tuple[str, ...]:
        empty = (target for target in self.by_name.values() if target.union and not target.deps)
        return tuple(f"{each.file}:{each.line}: the foreach of {each.name} matches nothing" for each in empty)

    def _resolve(self, table: Table, key: str, folder: str) -> tuple[str, ...]:
        """A module's own target of that name comes before any other."""
        names = []
        for index, written in enumerate(table.strings(key)):
            spellings = (target_name(folder, written), target_name("", written))
            name = next((spelling for spelling in spellings if spelling in self.by_name), None)
            if name is None:
                hint = did_you_mean(spellings[0][:300], self._tables) or "; define it under [targets]"
                raise table.error(f"{key} names {quote(written)}, which is not a target{hint}", key, index)
            names.append(name)
        return tuple(dict.fromkeys(names))
