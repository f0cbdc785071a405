#include "units.h"

#include <math.h>
#include <string.h>

static const struct {
    const char *name;
    double metres;
} units[] = {
#include "table.inc"
};

static double metres_in(const char *name) {
    for (size_t i = 0; i < sizeof units / sizeof *units; i++)
        if (!strcmp(units[i].name, name)) return units[i].metres;
    return NAN;
}

double convert(double length, const char *from, const char *to) {
    return length * metres_in(from) / metres_in(to);
}
