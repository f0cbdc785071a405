/* NAN if either unit is unknown. */
double convert(double length, const char *from, const char *to);
