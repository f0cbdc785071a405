/* Loaded into make or ninja alone. It puts the shim in front of each command that the tool starts, so the tool
   keeps its own parser, its own idea of what is due, its scheduler and its output.

   make does not say which target a command is for. So it is given a line that exports that to every recipe,
   through its interface for plug-ins, and the variable is taken out again before the command starts. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <search.h>
#include <spawn.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "wire.h"

#define RULE_VARIABLE "HERMETIC_RULE="
#define HOOK "%: override export HERMETIC_RULE = $(value @)$(if $(value %),($(value %)))\n"
#define OUT_OF_THE_WAY 200 /* for our descriptor, since the tool's own numbers show in MAKEFLAGS */
#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static enum { IDLE, FOLLOWING, SURVEYING } mode;
static char *setting, *folder, *socket_name, *tool_id, *rules;
static int session = -1; /* in a survey, the file that lists the commands */
static pid_t own_pid;
static void (*evaluate)(const char *, const void *); /* NULL in ninja */
static void *marks;                                  /* a tree of struct mark */
static ino_t last_pipe;
static bool is_shell_function;
static bool is_glance; /* a survey that leaves out each $(shell) of a recipe */

/* A target that make is to take for old, and the time that it really has; or a file to read in another's place. */
struct mark { const char *name, *value; };

static int by_name(const void *one, const void *other) {
    return strcmp(((const struct mark *)one)->name, ((const struct mark *)other)->name);
}

static struct mark *mark_of(const char *name) {
    struct mark **found = marks ? tfind(&(struct mark){name, NULL}, &marks, by_name) : NULL;
    return found && (*found)->value ? *found : NULL;
}

/* main() is handed this very array, so it is changed in place. */
static void leave_no_trace(void) {
    for (char **each = environ; *each; each++) {
        int descriptor, end = 0;
        if (sscanf(*each, "LD_PRELOAD=/proc/self/fd/%d%n", &descriptor, &end) != 1) continue;
        close(descriptor);
        if (!(*each)[end]) unsetenv("LD_PRELOAD");
        else memmove(*each + strlen("LD_PRELOAD="), *each + end + 1, strlen(*each + end));
        break;
    }
    unsetenv(TOOL_VARIABLE);
}

__attribute__((constructor)) static void start(int count, char **words) {
    if (!count || !(setting = getenv(TOOL_VARIABLE))) return;
    char *rest = strdup(setting);
    folder = strsep(&rest, "\n"), strsep(&rest, "\n"), socket_name = strsep(&rest, "\n");
    char *parent = strsep(&rest, "\n");
    leave_no_trace();
    own_pid = getpid();
    evaluate = dlsym(RTLD_DEFAULT, "gmk_eval");
    if ((is_glance = !strcmp(socket_name, "glance")) || !strcmp(socket_name, "survey")) {
        mode = SURVEYING, session = atoi(parent), rules = "";
        return;
    }
    struct bytes hello = {0};
    add(&hello, "tool"), add(&hello, parent), add_cwd(&hello), add_words(&hello, words), add_words(&hello, environ);
    if (!strcmp(socket_name, "list")) { /* hermetic only wants to know how this make would be started */
        seal(&hello);
        _exit(write_all(atoi(parent), hello.data, hello.size));
    }
    int connection = connect_to(socket_name);
    if (connection < 0) return;
    session = fcntl(connection, F_DUPFD_CLOEXEC, OUT_OF_THE_WAY);
    if (session < 0) session = connection;
    else close(connection);
    send_message(session, &hello, -1);
    struct message reply = receive_message(session);
    if (reply.count < 2) return;
    mode = FOLLOWING, tool_id = reply.fields[0], rules = reply.fields[1];
    for (int index = 2; index + 1 < reply.count; index += 2) {
        struct mark *mark = malloc(sizeof *mark);
        *mark = (struct mark){reply.fields[index], reply.fields[index + 1]};
        tsearch(mark, &marks, by_name);
    }
}

static const char *before_reading(const char *path, const char *how) {
    if (mode == IDLE || *how != 'r') return path;
    if (!evaluate) return mark_of(path) ? mark_of(path)->value : path;
    if (rules) { /* this is the first makefile */
        const char *more = rules;
        rules = NULL;
        evaluate(HOOK, NULL);
        if (*more) evaluate(more, NULL);
    }
    return path;
}

FILE *fopen(const char *path, const char *how) { return REAL(fopen)(before_reading(path, how), how); }
FILE *fopen64(const char *path, const char *how) { return REAL(fopen64)(before_reading(path, how), how); }

/* Until its recipe starts, a target whose run is added looks older than all else. So make runs the rule in its
   own way, and `$?` is every prerequisite. */
static int aged(int result, const char *path, struct timespec *time) {
    struct mark *mark = result == 0 && evaluate ? mark_of(path) : NULL;
    if (mark && atoll(mark->value) == time->tv_sec * 1000000000LL + time->tv_nsec) *time = (struct timespec){0, 1};
    return result;
}

#define AGEING(name, type) \
    int name(const char *path, struct type *status) { \
        return aged(fstatat64(AT_FDCWD, path, (struct stat64 *)status, 0), path, &status->st_mtim); \
    } \
    int __x##name(int version, const char *path, struct type *status) { return (void)version, name(path, status); }
AGEING(stat, stat)
AGEING(stat64, stat64)

/* make starts $(shell) just as it starts a recipe line, but with its output in the pipe that it has just made. */
int pipe(int ends[2]) {
    struct stat status;
    int result = REAL(pipe)(ends);
    if (evaluate && result == 0 && fstat(ends[1], &status) == 0) last_pipe = status.st_ino;
    return result;
}

static bool is_last_pipe(int descriptor) {
    struct stat status;
    return fstat(descriptor, &status) == 0 && S_ISFIFO(status.st_mode) && status.st_ino == last_pipe;
}

int posix_spawn_file_actions_adddup2(posix_spawn_file_actions_t *actions, int from, int to) {
    if (evaluate && to == 1) is_shell_function = is_last_pipe(from);
    return REAL(posix_spawn_file_actions_adddup2)(actions, from, to);
}

static size_t length(char *const *words) {
    size_t count = 0;
    while (words[count]) count++;
    return count;
}

/* Copies the environment without our variable, and returns the target that it names: "" in ninja. */
static const char *take_target(char *const *from, char **to) {
    const char *target = evaluate ? NULL : "";
    for (; *from; from++)
        if (strncmp(*from, RULE_VARIABLE, strlen(RULE_VARIABLE))) *to++ = *from;
        else target = *from + strlen(RULE_VARIABLE);
    *to = NULL;
    return target;
}

static void list_command(const char *target, char *const *words, char *const *environment) {
    struct bytes line = {0};
    add(&line, target), add_words(&line, words), add_words(&line, environment);
    seal(&line);
    write_all(session, line.data, line.size);
    free(line.data);
}

static char *shim_path(void) {
    static char path[4096];
    snprintf(path, sizeof path, "%s/shim", folder);
    return path;
}

static void with_shim(char **to, const char *target, const char *program, char *const *words) {
    const char *head[] = {program_invocation_short_name, socket_name, tool_id, target, program};
    memcpy(to, head, sizeof head);
    memcpy(to + 5, words, (length(words) + 1) * sizeof *words);
    if (mark_of(target)) mark_of(target)->value = NULL;
}

static bool is_left_out(void) {
    char *(*expand)(const char *) = dlsym(RTLD_DEFAULT, "gmk_expand");
    return is_glance && *expand("$(value @)");
}

int posix_spawn(pid_t *pid, const char *program, const posix_spawn_file_actions_t *actions,
                const posix_spawnattr_t *attributes, char *const words[], char *const given[]) {
    char *environment[length(given) + 1], *wrapped[length(words) + 6];
    const char *target = take_target(given, environment);
    bool is_step = mode != IDLE && target && !is_shell_function;
    if (is_shell_function && is_left_out()) is_step = true, target = "";
    is_shell_function = false;
    if (!is_step) return REAL(posix_spawn)(pid, program, actions, attributes, words, environment);
    if (mode == SURVEYING) {
        list_command(target, words, environment);
        pid_t child = vfork();
        if (child == 0) _exit(0);
        *pid = child;
        return child < 0 ? errno : 0;
    }
    with_shim(wrapped, target, program, words);
    return REAL(posix_spawn)(pid, shim_path(), actions, attributes, wrapped, environment);
}

/* As execvp would find it. If it would not, make gives its own message. */
static bool find_program(const char *name, char *path, size_t room) {
    struct stat status;
    const char *rest = strchr(name, '/') ? "" : getenv("PATH") ? getenv("PATH") : "/bin:/usr/bin";
    for (int size;; rest += size + 1) {
        size = strcspn(rest, ":");
        snprintf(path, room, "%.*s%s%s", size, rest, size ? "/" : "", name);
        if (access(path, X_OK) == 0 && fstatat(AT_FDCWD, path, &status, 0) == 0 && S_ISREG(status.st_mode)) return true;
        if (!rest[size]) return false;
    }
}

int execvp(const char *name, char *const words[]) {
    char *environment[length(environ) + 2], *wrapped[length(words) + 6], program[4096];
    const char *target = take_target(environ, environment);
    if (mode != IDLE && getpid() == own_pid) { /* make has remade a makefile, and starts again */
        const char *restarts = getenv("MAKE_RESTARTS"); /* a survey makes nothing, so that could go on for ever */
        if (mode == SURVEYING && restarts && abs(atoi(restarts)) > 2) _exit(0);
        environment[length(environment) + 1] = NULL;
        environment[length(environment)] = setting - strlen(TOOL_VARIABLE "=");
        snprintf(program, sizeof program, "%s/bin/make", folder);
        return execve(program, words, environment);
    }
    if (is_last_pipe(1) && is_left_out()) list_command("", words, environment), _exit(0);
    if (mode != IDLE && target && !is_last_pipe(1)) {
        if (mode == SURVEYING) list_command(target, words, environment), _exit(0);
        if (find_program(name, program, sizeof program)) {
            with_shim(wrapped, target, program, words);
            return execve(shim_path(), wrapped, environment);
        }
    }
    return execvpe(name, words, environment);
}

/* A plain step has no shim around it, so only the tool learns how it ended. */
static pid_t reaped(pid_t pid, const int *status) {
    if (mode == FOLLOWING && pid > 0 && status) {
        int error = errno;
        struct bytes message = {0};
        add_number(&message, pid), add_number(&message, *status);
        send_message(session, &message, -1);
        errno = error;
    }
    return pid;
}

pid_t wait(int *status) { return reaped(wait4(-1, status, 0, NULL), status); }
pid_t waitpid(pid_t pid, int *status, int options) { return reaped(wait4(pid, status, options, NULL), status); }
