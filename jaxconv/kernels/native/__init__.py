"""The C++ kernel for CPUs: its sources, its loader, and the calls into it."""
