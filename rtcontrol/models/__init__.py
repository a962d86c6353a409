"""Equations of motion, their input channels and the integrator."""
