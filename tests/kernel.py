"""`./dev kernel`: run a short set of sandbox tests on Debian's own kernel, under QEMU, as an ordinary user.

The guest has no network device. Its root is this machine's, read-only, so it needs no system of its own.
The arguments name the rounds to run; with none, all of them run.
"""

import lzma
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.workspace import REPOSITORY

PACKAGE = "linux-image-amd64"
MODULES = ("virtio_pci", "virtio_blk", "9pnet_virtio", "9p", "crc32c_generic", "ext4", "overlay", "fuse")
FOLDERS = "test_jobs.py::test_a_folder_can_be_replaced_and_renamed"
TESTS = {
    "ext4": [
        "test_lanes.py",
        "test_jobs.py",
        "test_learned.py::test_preloaded_files_count_as_read_and_look_as_they_did",
        "test_machines.py::test_chown_is_refused_as_for_any_user_so_fakeroot_works[ordinary_user]",
        "test_network.py",
        "test_observed.py",
    ],
    "overlayfs": [FOLDERS, "test_jobs.py::test_kept_writes_reach_the_output_with_their_modes"],
}
PASSED = "all rounds passed"

# Runs in the initial file system. It covers what the user could not enter or write to, and puts back the
# folders that the tests need.
INIT = """#!/busybox sh
set -e
/busybox --install -s /bin
for module in {modules}; do insmod /$module.ko; done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount --bind /host /new
cd /new
mount -t proc proc proc; mount -t sysfs sys sys; mount -t devtmpfs dev dev
mkdir dev/pts dev/shm; mount -t devpts pts dev/pts; chmod 666 dev/fuse
for folder in /dev/shm /tmp /mnt {closed}; do mount -t tmpfs tmpfs ".$folder"; done
mkdir mnt/ext4 mnt/overlayfs; mount -t ext4 /new/dev/vda mnt/ext4
(cd mnt/ext4; mkdir -m 1777 lower upper work var-tmp; chmod 1777 .)
mount --bind mnt/ext4/var-tmp var/tmp
(cd mnt/ext4; mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay ../overlayfs)
for folder in {needed}; do mkdir -p ".$folder"; mount --bind "/host$folder" ".$folder"; done
cp /rounds /busybox mnt/
exec switch_root /new /bin/sh -c 'sh -e /mnt/rounds; /mnt/busybox poweroff -f'
"""
PREAMBLE = """
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/tmp LANG=C.UTF-8
as_user() {{ setpriv --reuid=4321 --regid=4321 --clear-groups {python} "$@"; }}
cd {repository}
echo "Linux $(uname -r)"
"""
# With every writable folder on an overlay, as in a container with no volume, there is a clear refusal.
NO_DISK = """
mkdir -m 1777 /mnt/overlayfs/var-tmp; mount --bind /mnt/overlayfs/var-tmp /var/tmp
status=0; as_user -m hermetic doctor -C /mnt/overlayfs >/tmp/said || status=$?
umount /var/tmp; cat /tmp/said
case $(uname -r) in 6.1.*) test $status = 5; grep -q HERMETIC_SCRATCH /tmp/said ;; *) test $status = 0 ;; esac
"""


def round_on(place):
    tests = shlex.join(f"tests/sandbox/{test}" for test in TESTS[place])
    options = f"-q -x --tb=short --color=no -p no:cacheprovider --basetemp=/mnt/{place}/tests"
    return f"as_user -m hermetic doctor -C /mnt/{place}\nas_user -m pytest {options} {tests}"


ROUNDS = {place: round_on(place) for place in TESTS} | {"no-disk": NO_DISK}


def unpacked_kernel():
    """Debian's current kernel, unpacked beside the Python environment. It is not installed."""
    depends = subprocess.run(["apt-cache", "depends", PACKAGE], capture_output=True, text=True).stdout
    if not (found := re.search(r"Depends: (linux-image-\d\S+)", depends)):
        sys.exit(f"apt does not know {PACKAGE}. This needs Debian on x86-64, after `apt-get update`.")
    folder = Path(sys.prefix, found[1])
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=sys.prefix) as download:
            subprocess.run(["apt-get", "download", "-q", found[1]], cwd=download, check=True)
            subprocess.run(["dpkg-deb", "-x", *Path(download).glob("*.deb"), f"{download}/x"], check=True)
            Path(download, "x").rename(folder)
    return folder


def copy_modules(kernel, destination):
    """Returns their names, each after those that it needs. One that has no file is built in."""
    files = {file.name.partition(".")[0].replace("-", "_"): file for file in kernel.rglob("*.ko*")}
    order = []

    def add(name):
        if name in files and name not in order:
            code = files[name].read_bytes()
            code = lzma.decompress(code) if files[name].suffix == ".xz" else code
            for needed in re.search(rb"\0depends=([^\0]*)", code)[1].decode().split(","):
                add(needed.replace("-", "_"))
            (destination / f"{name}.ko").write_bytes(code)
            order.append(name)

    for name in MODULES:
        add(name)
    return order


def make_initrd(kernel, folder, rounds):
    for name in ("bin", "host", "new"):
        (folder / name).mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), folder)
    needed = sorted({REPOSITORY, Path(sys.prefix), Path(sys.base_prefix)})
    closed = {above for path in needed for above in path.parents if not above.stat().st_mode & 0o001}
    lists = {"modules": copy_modules(kernel, folder), "needed": needed, "closed": sorted(closed)}
    init = folder / "init"
    init.write_text(INIT.format(**{name: shlex.join(map(str, words)) for name, words in lists.items()}))
    init.chmod(0o755)
    preamble = PREAMBLE.format(python=shlex.quote(sys.executable), repository=shlex.quote(str(REPOSITORY)))
    steps = (f"echo '== {name}'\n{ROUNDS[name]}" for name in rounds)
    (folder / "rounds").write_text("\n".join([preamble, *steps, f"echo {PASSED}\n"]))
    subprocess.run("find . | cpio -o -H newc --quiet >../initrd", shell=True, cwd=folder, check=True)


def main(rounds):
    if unknown := set(rounds) - ROUNDS.keys():
        sys.exit(f"there is no round {min(unknown)}; choose from {', '.join(ROUNDS)}")
    kernel = unpacked_kernel()
    with tempfile.TemporaryDirectory() as scratch:
        make_initrd(kernel, Path(scratch, "files"), rounds or ROUNDS)
        subprocess.run(["/sbin/mkfs.ext4", "-q", "disk", "1G"], cwd=scratch, check=True, capture_output=True)
        qemu = [
            *("qemu-system-x86_64", "-accel", "tcg", "-m", "2G", "-nodefaults", "-nic", "none"),
            *("-display", "none", "-serial", "stdio", "-no-reboot"),
            *("-kernel", next(kernel.glob("boot/vmlinuz-*")), "-initrd", "initrd"),
            *("-append", "console=ttyS0 loglevel=3 panic=-1 mitigations=off"),
            *("-drive", "file=disk,format=raw,if=virtio,cache=unsafe"),
            *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
        ]
        passed = False
        with subprocess.Popen(qemu, cwd=scratch, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as guest:
            for line in guest.stdout:
                text = line.decode(errors="replace").rstrip()
                print(text, flush=True)
                passed |= text == PASSED
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
