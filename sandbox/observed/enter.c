#define _GNU_SOURCE
#include "enter.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/audit.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <sys/utsname.h>
#include <sys/wait.h>
#include <unistd.h>

#define TRY(call) if ((call) < 0) return #call
#define NOBODY 65534
#define COUNT(array) (sizeof(array) / sizeof *(array))

/* Paths are relative to the base folder, where `real` is the machine's root and `root` becomes the run's. */
static int bind_real(const char *path) {
    char source[64], target[64];
    snprintf(source, sizeof source, "real%s", path);
    snprintf(target, sizeof target, "root%s", path);
    return mount(source, target, NULL, MS_BIND | MS_REC, NULL) < 0 && errno != ENOENT ? -1 : 0;
}

/* See common.py. If the file server has none for this run, the run sees these folders in its own subtree. */
static const char *bind_common(const char *run) {
    static const char *const folders[] = {"/usr/include", "/usr/local/include", "/usr/lib/gcc", "/usr/lib/locale"};
    char source[96], target[64];
    for (size_t index = 0; index < COUNT(folders); index++) {
        snprintf(source, sizeof source, "common/%s%s", run, folders[index]);
        snprintf(target, sizeof target, "root%s", folders[index]);
        if (mount(source, target, NULL, MS_BIND, NULL) < 0 && errno != ENOENT) return "mount a common folder";
    }
    return NULL;
}

/* An overlay needs extended attributes where its writes land. Another overlay and NFS have none, and nor has
   tmpfs before Linux 6.6, so memory is the second choice. */
static const char *mount_overlay(const struct view *view, const char *subtree, int *upper) {
    char options[256], *disk;
    snprintf(options, sizeof options, "lowerdir=%s,upperdir=scratch/upper,workdir=scratch/work,userxattr,volatile", subtree);
    TRY(asprintf(&disk, "real%s", view->scratch));
    for (int in_memory = !*view->scratch;; in_memory = true) {
        if ((in_memory ? mount("tmpfs", "scratch", "tmpfs", 0, NULL) : mount(disk, "scratch", NULL, MS_BIND, NULL)) == 0
            && mkdir("scratch/upper", 0755) == 0 && mkdir("scratch/work", 0755) == 0
            && mount("hermetic-observed", "root", "overlay", MS_NODEV, options) == 0)
            break;
        if (in_memory) return "mount overlay";
    }
    TRY(*upper = open("scratch/upper", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    return NULL;
}

/* Go on in a child, and end as it does. An init ignores signals, so the command must not be one. */
static int become_child(void) {
    int status;
    pid_t child = fork(), ended;
    if (child <= 0) return child < 0 ? -1 : prctl(PR_SET_PDEATHSIG, SIGKILL);
    while ((ended = wait(&status)) != child)
        if (ended < 0 && errno != EINTR) _exit(126);
    _exit(WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
}

/* Nobody asked for a run on the side, so it must be unable to change anything, even if it is root's. */
static const char *isolate(void) {
    struct { uint64_t set, clear, propagation, users; } read_only = {.set = 1};
    TRY(unshare(CLONE_NEWNET | CLONE_NEWIPC | CLONE_NEWPID));
    TRY(become_child());
    TRY(mount("proc", "root/proc", "proc", MS_RDONLY | MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL));
    TRY(bind_real("/sys"));
    if (syscall(442 /* mount_setattr */, AT_FDCWD, "root/sys", 0x8000 /* recursive */, &read_only, sizeof read_only) < 0)
        umount2("root/sys", MNT_DETACH);
    for (int capability = 0; prctl(PR_CAPBSET_READ, capability) >= 0; capability++)
        if (capability > CAP_SETUID || capability == CAP_DAC_READ_SEARCH) TRY(prctl(PR_CAPBSET_DROP, capability));
    return NULL;
}

/* The folder `machine` has a file for each of these, under its last name. */
static const char *describe_another_machine(const char *machine) {
    static const char *const files[] = {"root/proc/cpuinfo", "root/proc/version", "root/proc/sys/kernel/osrelease",
                                        "root/proc/sys/kernel/hostname", "root/etc/hostname",
                                        "root/sys/devices/system/cpu/online"};
    for (size_t index = 0; index < COUNT(files); index++) {
        char *source;
        TRY(asprintf(&source, "root%s%s", machine, strrchr(files[index], '/')));
        if (mount(source, files[index], NULL, MS_BIND, NULL) < 0 && errno != ENOENT) return "mount another machine's file";
    }
    return NULL;
}

/* Our files then belong to that user too. Root may be on a machine that allows no user namespace. */
static const char *become_another_user(int processes) {
    static const char *const files[] = {"self/setgroups", "self/uid_map", "self/gid_map"};
    const unsigned own[] = {0, geteuid(), getegid()};
    if (unshare(CLONE_NEWUSER) < 0) return NULL;
    for (size_t index = 0; index < COUNT(files); index++) {
        int file = openat(processes, files[index], O_WRONLY | O_CLOEXEC);
        TRY(index ? dprintf(file, "%u %u 1", own[index] == NOBODY ? 1 : NOBODY, own[index]) : dprintf(file, "deny"));
    }
    return NULL;
}

const char *enter(const struct view *view, int *upper) {
    static const char *const devices[] = {"/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"};
    char subtree[64], *cwd = getcwd(NULL, 0);
    const char *problem;
    if (!cwd) return "getcwd";
    snprintf(subtree, sizeof subtree, "fuse/%s", view->run);
    if (view->door_count > 2) TRY(setns(view->doors[2], CLONE_NEWUSER));
    TRY(setns(view->doors[1], CLONE_NEWNS));
    TRY(fchdir(view->doors[0]));
    TRY(unshare(CLONE_NEWNS));
    TRY(prctl(PR_SET_PDEATHSIG, SIGKILL));
    if (view->scratch) {
        if ((problem = mount_overlay(view, subtree, upper)) || (problem = isolate())) return problem;
        if (*view->machine && (problem = describe_another_machine(view->machine))) return problem;
    } else {
        TRY(mount(subtree, "root", NULL, MS_BIND, NULL));
        if ((problem = bind_common(view->run))) return problem;
        TRY(bind_real("/proc"));
        TRY(bind_real("/sys"));
    }
    for (size_t index = 0; index < COUNT(devices); index++) TRY(bind_real(devices[index]));
    if (!view->scratch) TRY(mount("real", "root/.hermetic-real", NULL, MS_MOVE, NULL));
    int processes = *view->machine ? open("real/proc", O_PATH | O_CLOEXEC) : -1;
    /* A command may make namespaces of its own only if its root is the top of its mount namespace. */
    TRY(chdir("root"));
    TRY(mount(".", "/", NULL, MS_MOVE, NULL));
    TRY(chroot("."));
    TRY(chdir(cwd));
    if (view->scratch) TRY(become_child());
    return *view->machine ? become_another_user(processes) : NULL;
}

#if defined __x86_64__
#define MACHINE AUDIT_ARCH_X86_64
#elif defined __aarch64__
#define MACHINE AUDIT_ARCH_AARCH64
#elif defined __riscv
#define MACHINE AUDIT_ARCH_RISCV64
#else
#define MACHINE 0
#endif

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define IF(value, yes, no) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, yes, no)
#define RETURN(what) BPF_STMT(BPF_RET | BPF_K, what)
#define ALLOW RETURN(SECCOMP_RET_ALLOW)
#define REPORT RETURN(SECCOMP_RET_USER_NOTIF)
/* The kernel answers a chown to an id that the namespace lacks with EINVAL, where programs expect EPERM. */
#define OWN_ID(index, id) LOAD(args[index]), IF(id, 2, 0), IF(~0u, 1, 0), RETURN(SECCOMP_RET_ERRNO | EPERM)
#define CHOWN(call, index) IF(call, 0, 9), OWN_ID(index, geteuid()), OWN_ID(index + 1, getegid()), ALLOW

int watch_calls(bool has_one_id, bool is_disguised) {
    struct sock_filter program[] = {
        LOAD(arch), IF(MACHINE, 1, 0), ALLOW, LOAD(nr),
        IF(is_disguised ? SYS_uname : SYS_connect, 2, 0), IF(SYS_connect, 1, 0), IF(SYS_flock, 0, 1), REPORT,
        IF(SYS_sendto, 0, 4), LOAD(args[5]), IF(0, 0, 1), ALLOW, REPORT,
        BPF_STMT(BPF_JMP | BPF_JA, has_one_id), ALLOW,
        CHOWN(SYS_fchown, 1), CHOWN(SYS_fchownat, 2),
#ifdef SYS_chown
        CHOWN(SYS_chown, 1), CHOWN(SYS_lchown, 1),
#endif
        ALLOW,
    };
    struct sock_fprog filter = {COUNT(program), program};
    /* The second flag keeps a process as fast as it is without a filter. */
    int flags = SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    return MACHINE ? (int)syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter) : -1;
}

/* A socket that has a path is looked up in the view, which notes it if it exists. */
static bool leaves_the_run(const struct seccomp_notif *call) {
    struct sockaddr_un address = {0};
    struct iovec ours = {&address, offsetof(struct sockaddr_un, sun_path) + 1};
    struct iovec theirs = {(void *)(uintptr_t)call->data.args[call->data.nr == SYS_connect ? 1 : 4], ours.iov_len};
    if (process_vm_readv(call->pid, &ours, 1, &theirs, 1, 0) < 0) return true;
    return address.sun_family == AF_UNIX ? !*address.sun_path : address.sun_family != AF_NETLINK;
}

/* FUSE passes on no lock of a folder. So the process is given the real folder in its place, and locks that. */
static bool locks_real_folder(int listener, const struct seccomp_notif *call) {
    char link[64], path[PATH_MAX] = "";
    struct stat status;
    snprintf(link, sizeof link, "/proc/%d/fd/%d", call->pid, (int)call->data.args[0]);
    if (stat(link, &status) < 0 || !S_ISDIR(status.st_mode) || readlink(link, path, sizeof path - 1) < 0) return false;
    struct stat real_status;
    int real = open(path, O_RDONLY | O_DIRECTORY);
    if (real < 0) return true;
    if (fstat(real, &real_status) == 0 && real_status.st_dev != status.st_dev) {
        struct seccomp_notif_addfd swap = {call->id, SECCOMP_ADDFD_FLAG_SETFD, real, call->data.args[0], 0};
        ioctl(listener, SECCOMP_IOCTL_NOTIF_ADDFD, &swap);
    }
    close(real);
    return true;
}

static bool names_another_machine(const struct seccomp_notif *call) {
    struct utsname names;
    uname(&names);
    strcpy(names.nodename, "another-host"), strcpy(names.release, "5.4.0-another"), strcpy(names.version, "#1 another");
    struct iovec ours = {&names, sizeof names}, theirs = {(void *)(uintptr_t)call->data.args[0], sizeof names};
    return process_vm_writev(call->pid, &ours, 1, &theirs, 1, 0) >= 0;
}

const char *hear_call(int listener) {
    struct seccomp_notif call = {0};
    if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &call) < 0) return NULL;
    const char *meaning = NULL;
    struct seccomp_notif_resp answer = {.id = call.id, .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE};
    if (call.data.nr == SYS_uname) answer.flags *= !names_another_machine(&call);
    else if (call.data.nr == SYS_flock) meaning = locks_real_folder(listener, &call) ? "unwatched" : NULL;
    else meaning = leaves_the_run(&call) ? "network" : NULL;
    ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &answer);
    return meaning;
}
