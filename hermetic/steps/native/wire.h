/* Messages to and from hermetic: a length, then fields that each start with their own. See wire.py. */
#include <errno.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

/* Tells start.c and preload.c what to do: the folder of these programs, the real tool, the session's socket
   and the line that started this tool, with a newline after each. */
#define TOOL_VARIABLE "HERMETIC_TOOL"
#define MOST_DESCRIPTORS 4

struct bytes { char *data; size_t size, room; };
struct message { char **fields; uint32_t *sizes; int count, descriptors[MOST_DESCRIPTORS], descriptor_count; };

static inline void append(struct bytes *to, const void *data, size_t size) {
    if (to->size + size > to->room && !(to->data = realloc(to->data, to->room = 2 * (to->size + size)))) abort();
    if (size) memcpy(to->data + to->size, data, size);
    to->size += size;
}

static inline void add_bytes(struct bytes *to, const void *data, uint32_t size) {
    if (!to->size) append(to, &size, 4); /* room for the message's length */
    append(to, &size, 4);
    append(to, data, size);
}

static inline void add(struct bytes *to, const char *text) { add_bytes(to, text, strlen(text)); }

static inline void add_number(struct bytes *to, long number) {
    char text[24];
    snprintf(text, sizeof text, "%ld", number);
    add(to, text);
}

/* One field: the words, each ending in a NUL. */
static inline void add_words(struct bytes *to, char *const *words) {
    struct bytes joined = {0};
    for (; *words; words++) append(&joined, *words, strlen(*words) + 1);
    add_bytes(to, joined.data, joined.size);
    free(joined.data);
}

static inline void add_cwd(struct bytes *to) {
    char *cwd = getcwd(NULL, 0);
    add(to, cwd ? cwd : "");
    free(cwd);
}

static inline int write_all(int to, const char *data, size_t size) {
    for (ssize_t done; size; data += done, size -= done) {
        if ((done = write(to, data, size)) < 0 && errno != EINTR && errno != EAGAIN) return -1;
        if (done < 0 && errno == EAGAIN) usleep(1000);
        if (done < 0) done = 0;
    }
    return 0;
}

static inline void seal(struct bytes *message) {
    uint32_t length = message->size - 4;
    memcpy(message->data, &length, 4);
}

/* Sends the message and frees it. `descriptor` goes with it, unless it is -1. */
static inline int send_message(int to, struct bytes *message, int descriptor) {
    union { struct cmsghdr head; char room[CMSG_SPACE(sizeof(int))]; } control = {
        .head = {.cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
    memcpy(CMSG_DATA(&control.head), &descriptor, sizeof descriptor);
    seal(message);
    struct iovec rest = {message->data, message->size};
    struct msghdr header = {.msg_iov = &rest, .msg_iovlen = 1};
    if (descriptor >= 0) header.msg_control = &control, header.msg_controllen = sizeof control;
    while (rest.iov_len) {
        ssize_t sent = sendmsg(to, &header, MSG_NOSIGNAL);
        if (sent < 0 && errno != EINTR) break;
        if (sent > 0) rest.iov_base = (char *)rest.iov_base + sent, rest.iov_len -= sent, header.msg_controllen = 0;
    }
    free(message->data);
    *message = (struct bytes){0};
    return rest.iov_len ? -1 : 0;
}

static inline int receive_bytes(int from, void *data, size_t size, struct message *message) {
    for (struct iovec rest = {data, size}; rest.iov_len;) {
        union { struct cmsghdr head; char room[CMSG_SPACE(sizeof message->descriptors)]; } control;
        struct msghdr header = {.msg_iov = &rest, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
        ssize_t got = recvmsg(from, &header, MSG_CMSG_CLOEXEC);
        if (got < 0 && errno == EINTR) continue;
        if (got <= 0) return -1;
        if (header.msg_controllen) {
            message->descriptor_count = (control.head.cmsg_len - CMSG_LEN(0)) / sizeof(int);
            memcpy(message->descriptors, CMSG_DATA(&control.head), message->descriptor_count * sizeof(int));
        }
        rest.iov_base = (char *)rest.iov_base + got, rest.iov_len -= got;
    }
    return 0;
}

/* Each field gets a NUL after it. The count is 0 if the other side has gone. */
static inline struct message receive_message(int from) {
    struct message message = {0};
    uint32_t length, size;
    char *data;
    if (receive_bytes(from, &length, 4, &message) < 0 || !(data = malloc(length + 1))
        || receive_bytes(from, data, length, &message) < 0)
        return message;
    message.fields = calloc(length / 4 + 1, sizeof(char *)), message.sizes = calloc(length / 4 + 1, 4);
    for (uint32_t at = 0; at < length; at += 4 + size) {
        memcpy(&size, data + at, 4);
        data[at] = 0;
        message.sizes[message.count] = size, message.fields[message.count++] = data + at + 4;
    }
    data[length] = 0;
    return message;
}

static inline int connect_to(const char *name) {
    struct sockaddr_un address = {AF_UNIX, ""};
    strncpy(address.sun_path + 1, name, sizeof address.sun_path - 2);
    int connection = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (connect(connection, (struct sockaddr *)&address, offsetof(struct sockaddr_un, sun_path) + 1 + strlen(name)) == 0)
        return connection;
    close(connection);
    return -1;
}
