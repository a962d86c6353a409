from firmware_sim.command import main

main()
