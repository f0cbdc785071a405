/* Puts a process in the observed view, and watches the few system calls that no file system hears of. */
#include <stdbool.h>

struct view {
    const int *doors; /* the base folder, the mount namespace, and perhaps the user namespace */
    int door_count;
    const char *run;     /* the name of its subtree */
    const char *scratch; /* on the side: the real folder that takes its writes. Otherwise NULL */
    const char *machine; /* the folder that describes another machine to show it, or "" */
};

/* Returns NULL, or the name of the call that failed. On the side, it returns in a new process, and sets
   *upper to the folder that holds the writes. */
const char *enter(const struct view *view, int *upper);

/* A descriptor on which this process and all that it starts report their calls, or -1. */
int watch_calls(bool has_one_id, bool is_disguised);

/* Lets one reported call go on. Returns what it says about the run, or NULL. */
const char *hear_call(int listener);
