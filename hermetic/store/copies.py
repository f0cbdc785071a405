"""Sheds the copies that folders add to the blobs. A build calls it once its runs are over."""

import os
from contextlib import suppress

from hermetic.store import leases, size
from hermetic.store.folders import Folders
from hermetic.store.objects import BLOB, Store
from paths import scratch, withheld_by


def _pinned_by_others(store: Store) -> set[str]:
    """Hold the store's lock alone."""
    live, _ = leases.survey(store.root)
    return {tree for lease in live if lease != store.lease.folder for tree in leases.pins(lease)}


def drop_folders(folders: Folders, trees: set[str]) -> None:
    """Their files have real names, so a test runner would find them. The blobs can bring them back."""
    store, aside = folders.store, []
    if not trees:
        return
    with leases.locked(f"{store.root}/lock"):
        for name in trees - _pinned_by_others(store):
            with suppress(OSError):
                os.rename(folders.path(name), moved := store.lease.new_path())
                aside.append(moved)
                folders.forget(name)
    for folder in aside:
        scratch.remove(folder)


def link_large_files(folders: Folders) -> None:
    """Make each large file that this build has put in a folder one with its blob."""
    store, large = folders.store, folders.large
    if not large:
        return
    with leases.locked(f"{store.root}/lock"):
        # A new link changes the ctime of all the others, which a run that reads one takes for an edit.
        trees = (store.tree(name) or {} for name in _pinned_by_others(store))
        in_use = {entry.blob for tree in trees for entry in tree.values()}
        for file, blob in large.items():
            with suppress(OSError):  # another's blob, or a file system with no hard links
                if blob not in in_use:
                    _link(folders, file, blob)
    large.clear()


def _link(folders: Folders, file: str, blob: str) -> None:
    store, probe = folders.store, folders.store.probe
    probe.refresh([file, stored := store.path(BLOB, blob)])
    ours, theirs = os.lstat(file), os.lstat(stored)
    if ours.st_mode == theirs.st_mode and not os.path.samestat(ours, theirs):
        source, replaced = stored, file
    elif theirs.st_nlink == 1 and withheld_by(ours.st_mode) == withheld_by(theirs.st_mode):
        source, replaced = file, stored  # an executable, whose mode no reader of the blob minds
    else:
        return
    if not (folders.has_digest(file, blob) and folders.has_digest(stored, blob)):
        return
    inode = os.lstat(source).st_ino
    names = [path for path, (version, _) in probe.hashes.items() if version == probe.hashes[source][0]]
    os.link(source, staged := store.lease.new_path())
    os.utime(staged, ns=(ours.st_atime_ns, max(ours.st_mtime_ns, theirs.st_mtime_ns)))
    os.rename(staged, replaced)
    store.tally.grew(-size.taken(ours if replaced == file else theirs))
    probe.refresh([os.path.dirname(file)])
    for path in {file, stored, *names}:
        with suppress(FileNotFoundError):
            if os.lstat(path).st_ino == inode:
                probe.wrote(path, blob)
