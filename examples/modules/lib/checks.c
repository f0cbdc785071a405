#include "checks.h"

const char *checks(void) {
#ifdef NDEBUG
    return "off";
#else
    return "on";
#endif
}
