#include <assert.h>
#include <math.h>

#include "units.h"

int main(void) {
    assert(fabs(convert(1, "foot", "inch") - 12) < 1e-9);
    assert(isnan(convert(1, "cubit", "inch")));
}
