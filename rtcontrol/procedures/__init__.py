"""What an experimenter does with a rig or a model. The public functions are here, and the commands call them."""
