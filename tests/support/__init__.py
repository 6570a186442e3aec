"""What tests and benchmarks share: real servers, a monitor process, and an in-memory rig."""
