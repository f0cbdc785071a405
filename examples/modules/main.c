#include <stdio.h>

#include "lib/checks.h"

int main(void) {
#ifdef __OPTIMIZE__
    printf("optimised, checks %s\n", checks());
#else
    printf("not optimised, checks %s\n", checks());
#endif
    return 0;
}
