"""`python -m firmware_sim` is `rtcontrol device`."""

from rtcontrol.cli.device import main

main()
