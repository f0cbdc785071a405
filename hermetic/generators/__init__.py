"""Leads from a step back to CMakeLists.txt or meson.build, for make and ninja alike."""
