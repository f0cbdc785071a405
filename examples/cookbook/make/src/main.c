#include <stdio.h>

#include "word.h"

int main(void) { return printf("%s, world\n", WORD) < 0; }
