"""Every share of the travel limit at which something happens. At the limit itself, the device and the host trip."""

STEADY = 0.7  # a forcing is proposed only if its attractors stay within this, which leaves room for a switch
MARGIN = 0.8  # feedback lets go, and the forcing goes no further
LAST_RESORT = (
    0.92  # the rig is ramped down, unless a written model switches it; the search for a plan stays within this
)
PLANNED = 0.96  # a finished plan stays within this
