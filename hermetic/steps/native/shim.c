/* Stands in for one command of make or ninja:  shim SOCKET TOOL TARGET PROGRAM WORD...

   It asks hermetic what to do, and then becomes the command, replays its output, or runs it in the observed
   view. The command is the tool's own descendant in each case, with its streams, jobserver and signals. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <termios.h>

#include "enter.h"
#include "wire.h"

#define LOG_BYTES (4 << 20)
enum { OUTPUT, ERRORS, CALLS, SIGNALS, SOURCES };

static const char *tool, *program;
static char **words;
static struct pollfd sources[SOURCES] = {{-1, POLLIN, 0}, {-1, POLLIN, 0}, {-1, POLLIN, 0}, {-1, POLLIN, 0}};
static struct bytes logs[2];
static const char *remark = ""; /* what keeps the run from being replayed */

static _Noreturn void become_command(void) {
    execvp(program, words); /* for a path, it differs from execv only in running a script that has no #! line */
    const char *level = getenv("MAKELEVEL");
    if (level && atoi(level) > 1) fprintf(stderr, "%s[%d]: %s: %m\n", tool, atoi(level) - 1, words[0]);
    else fprintf(stderr, "%s: %s: %m\n", tool, words[0]);
    _exit(127);
}

static bool are_one_stream(void) {
    struct stat output, errors;
    return fstat(1, &output) == 0 && fstat(2, &errors) == 0 && output.st_ino == errors.st_ino
           && output.st_dev == errors.st_dev;
}

/* Where the tool gave the command a terminal, so do we, or the compiler's colours would be lost. */
static int open_channel(int stream, int *ours) {
    int ends[2];
    struct termios settings;
    struct winsize size;
    if (tcgetattr(stream, &settings) == 0 && (*ours = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC)) >= 0
        && unlockpt(*ours) == 0 && (ends[1] = ioctl(*ours, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC)) >= 0) {
        settings.c_oflag &= ~OPOST;
        tcsetattr(ends[1], TCSANOW, &settings);
        if (ioctl(stream, TIOCGWINSZ, &size) == 0) ioctl(ends[1], TIOCSWINSZ, &size);
    } else if (pipe2(ends, O_CLOEXEC) == 0) {
        *ours = ends[0];
    } else {
        perror("hermetic: pipe"), _exit(126);
    }
    fcntl(*ours, F_SETFL, O_NONBLOCK);
    return ends[1];
}

static void stop_hearing(int source) {
    close(sources[source].fd);
    sources[source].fd = -1;
}

/* False if there was nothing to pass on. */
static bool relay(int source) {
    char chunk[1 << 16];
    ssize_t size = sources[source].fd < 0 ? 0 : read(sources[source].fd, chunk, sizeof chunk);
    if (size < 0 && errno == EAGAIN) return false;
    if (size <= 0 || write_all(1 + source, chunk, size) < 0) { /* if the reader has gone, the command learns it too */
        if (size > 0) remark = "unwatched";
        stop_hearing(source);
        return false;
    }
    if (logs[source].size + size <= LOG_BYTES) append(&logs[source], chunk, size);
    else if (!*remark) remark = "verbose";
    return true;
}

static void attend(void) {
    if (poll(sources, SOURCES, -1) < 0) return;
    for (int source = OUTPUT; source <= ERRORS; source++)
        if (sources[source].revents) relay(source);
    if (sources[CALLS].revents & POLLIN) {
        const char *meaning = hear_call(sources[CALLS].fd);
        remark = meaning ? meaning : remark;
    } else if (sources[CALLS].revents) {
        stop_hearing(CALLS);
    }
}

static int wait_for(pid_t child, bool *has_survivors) {
    int result = -1;
    while (result < 0) {
        struct signalfd_siginfo signal;
        attend();
        if (!sources[SIGNALS].revents || read(sources[SIGNALS].fd, &signal, sizeof signal) < 0) continue;
        /* What is sent to the whole group, as ninja and the terminal do, has reached the command already. */
        if (signal.ssi_signo != SIGCHLD && (pid_t)signal.ssi_pid == getppid() && getpgrp() != getpid())
            kill(child, signal.ssi_signo);
        pid_t ended;
        for (int status; (ended = waitpid(-1, &status, WNOHANG)) > 0;)
            if (ended == child) result = status;
        *has_survivors = ended == 0;
    }
    for (int source = OUTPUT; source <= ERRORS; source++)
        for (int chunks = 0; (!*has_survivors || chunks < 16) && relay(source); chunks++) continue;
    return result;
}

/* What the command left running still prints through us, and still waits for our answer to each connect. */
static void stay_for_survivors(void) {
    if (fork() != 0) return;
    stop_hearing(SIGNALS);
    for (int descriptor = 0; descriptor < 1024; descriptor++) {
        bool is_used = descriptor == 1 || descriptor == 2;
        for (int source = 0; source < SOURCES; source++) is_used |= descriptor == sources[source].fd;
        if (!is_used) close(descriptor);
    }
    if (chdir("/") < 0) _exit(0);
    for (bool is_detached = false;; attend()) {
        for (int source = OUTPUT; source <= ERRORS; source++)
            if (sources[source].fd < 0) close(1 + source);
        if (sources[OUTPUT].fd < 0 && sources[ERRORS].fd < 0) {
            if (sources[CALLS].fd < 0) _exit(0);
            if (!is_detached) is_detached = setsid() >= 0;
        }
    }
}

/* make removes a half-written target only if its command died of a signal. */
static _Noreturn void end_as(int status) {
    if (WIFSIGNALED(status)) {
        sigset_t none;
        sigemptyset(&none);
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        signal(WTERMSIG(status), SIG_DFL);
        raise(WTERMSIG(status));
        sigprocmask(SIG_SETMASK, &none, NULL);
    }
    _exit(WEXITSTATUS(status));
}

/* The order's fields are "observe" or "side", the run's name, the folder for its writes, two switches, and
   the machine to show. */
static _Noreturn void observe(int session, const struct message *order) {
    bool on_the_side = !strcmp(order->fields[0], "side"), captures = *order->fields[4], has_survivors = false;
    struct view view = {order->descriptors, order->descriptor_count, order->fields[1], on_the_side ? order->fields[2] : NULL,
                        order->fields[5]};
    int theirs[2] = {1, 2}, link[2];
    sigset_t handled, original;
    if (captures) {
        theirs[0] = open_channel(1, &sources[OUTPUT].fd);
        theirs[1] = are_one_stream() ? theirs[0] : open_channel(2, &sources[ERRORS].fd);
    }
    sigemptyset(&handled);
    for (const int *each = (const int[]){SIGCHLD, SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGPIPE, 0}; *each; each++)
        sigaddset(&handled, *each);
    sigprocmask(SIG_BLOCK, &handled, &original);
    sources[SIGNALS].fd = signalfd(-1, &handled, SFD_CLOEXEC);
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    if (on_the_side) prctl(PR_SET_PDEATHSIG, SIGKILL); /* only hermetic wants it */
    pid_t child = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, link) < 0 ? -1 : fork();
    if (child < 0) perror("hermetic: fork"), _exit(126);
    struct bytes message = {0};
    if (child == 0) {
        int upper = -1;
        const char *problem = enter(&view, &upper);
        add(&message, problem ? problem : ""), add_number(&message, errno);
        send_message(link[1], &message, upper);
        if (problem) _exit(126);
        add(&message, "");
        send_message(link[1], &message, watch_calls(*order->fields[3] || *view.machine, *view.machine));
        if (captures) dup2(theirs[0], 1), dup2(theirs[1], 2);
        sigprocmask(SIG_SETMASK, &original, NULL);
        if (!strchr(words[0], '/') && getenv("PATH")) program = words[0]; /* so that the search is observed */
        prctl(PR_SET_NAME, tool); /* reports name it as the reader of the program */
        become_command();
    }
    close(link[1]);
    if (captures) close(theirs[0]), close(theirs[1]);
    struct message entered = receive_message(link[0]), watched = receive_message(link[0]);
    if (watched.descriptor_count) sources[CALLS].fd = watched.descriptors[0];
    else remark = "unwatched";
    int status = wait_for(child, &has_survivors);
    add_number(&message, status), add(&message, has_survivors ? "survivors" : remark);
    add_bytes(&message, logs[0].data, logs[0].size), add_bytes(&message, logs[1].data, logs[1].size);
    for (int index = 0; index < 2; index++) add(&message, index < entered.count ? entered.fields[index] : "");
    send_message(session, &message, entered.descriptor_count ? entered.descriptors[0] : -1);
    receive_message(session); /* the tool must not go on until the outputs have been stored */
    if (has_survivors) stay_for_survivors();
    end_as(status);
}

int main(int count, char **arguments) {
    if (count < 6) return 2;
    tool = arguments[0], words = arguments + 5;
    if (asprintf((char **)&program, "%s%s", strchr(arguments[4], '/') ? "" : "./", arguments[4]) < 0) return 126;
    int session = connect_to(arguments[1]);
    if (session < 0) become_command(); /* the build is over, and this make has outlived it */
    mode_t mask = umask(0);
    umask(mask);
    struct bytes request = {0};
    add(&request, "line"), add(&request, arguments[2]), add(&request, arguments[3]), add_cwd(&request);
    add_words(&request, words), add_words(&request, environ), add_number(&request, mask);
    int waiting = 0;
    char input = ioctl(0, FIONREAD, &waiting) == 0 && waiting ? 'd' : '-';
    add(&request, (char[]){isatty(1) ? 't' : 'f', are_one_stream() ? '=' : isatty(2) ? 't' : 'f', input, 0});
    send_message(session, &request, -1);
    struct message order = receive_message(session);
    if (!order.count) {
        fprintf(stderr, "%s: hermetic has stopped\n", tool);
        return 126;
    }
    if (!strcmp(order.fields[0], "replay")) { /* the status, the output and the errors */
        for (int stream = 1; stream <= 2; stream++) write_all(stream, order.fields[1 + stream], order.sizes[1 + stream]);
        return atoi(order.fields[1]);
    }
    if (strcmp(order.fields[0], "plain")) observe(session, &order);
    for (int index = 1; index < order.count; index++) putenv(order.fields[index]);
    if (order.count > 1 && !strchr(words[0], '/')) program = words[0]; /* it is to be found on the new PATH */
    if (order.descriptor_count) dup2(order.descriptors[0], 1);
    become_command();
}
