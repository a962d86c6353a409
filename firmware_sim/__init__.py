"""The device side: a simulated rig behind the real protocol, and the C core for real boards."""
