const char *checks(void);
