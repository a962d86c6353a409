"""What the controller drives: a simulated oscillator, a linked device, or a plant of your own."""
