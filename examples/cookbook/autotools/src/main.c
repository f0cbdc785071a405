#include <stdio.h>

#include "config.h"

int main(void) { return printf("Hello from %s\n", PACKAGE_STRING) < 0; }
