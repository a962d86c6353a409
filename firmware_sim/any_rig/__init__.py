"""`shaker-any`: a beam, a shaker, an amplifier and one sensor, all drawn from a seed. It shares no equation with the
controller, nor with the other simulated rigs."""
