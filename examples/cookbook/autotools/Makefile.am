bin_PROGRAMS = greet
greet_SOURCES = src/main.c
