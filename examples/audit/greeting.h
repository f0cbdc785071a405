#define GREETING "Hello from a hermetic build"
