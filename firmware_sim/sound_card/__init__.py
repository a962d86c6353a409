"""A sound card as the device: the same core, between an input and an output at the card's own rate."""
