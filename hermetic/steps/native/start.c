/* Starts the real make or ninja with preload.c in it. A line that starts make finds this first on its PATH. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>

#include "wire.h"

int main(int count, char **words) {
    char own[4096] = "", *setting = getenv(TOOL_VARIABLE), *path = getenv("PATH"), *text, *found;
    if (count < 1 || readlink("/proc/self/exe", own, sizeof own - 2) < 0) return 127;
    strcpy(strrchr(own, '/'), ":");
    while (path && (found = strstr(path, own))) memmove(found, found + strlen(own), strlen(found + strlen(own)) + 1);
    if (!setting) {
        execvp("make", words);
    } else {
        char *folder = strsep((setting = strdup(setting), &setting), "\n"), *tool = strsep(&setting, "\n");
        strsep(&setting, "\n");
        /* hermetic itself started this one, and no build is to go on without it. */
        if (setting && !strcmp(setting, "top\n")) prctl(PR_SET_PDEATHSIG, SIGTERM);
        /* By a descriptor, since LD_PRELOAD cannot spell a path with a space. */
        if (asprintf(&text, "%s/preload.so", folder) < 0) return 127;
        const char *others = getenv("LD_PRELOAD");
        if (asprintf(&text, "/proc/self/fd/%d%s%s", open(text, O_RDONLY), others ? " " : "", others ? others : "") < 0)
            return 127;
        setenv("LD_PRELOAD", text, 1);
        execv(tool, words);
    }
    perror(words[0]);
    return 127;
}
