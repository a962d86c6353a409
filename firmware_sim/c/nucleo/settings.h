/* All that a lab sets, in SI. These values suit rigs/shaker-serial.toml. */
#ifndef SETTINGS_H
#define SETTINGS_H

/* Limits. Set them to what the rig can bear: no controller can go beyond them. */
#define TRAVEL 4.5e-3f       /* on each side of rest */
#define MAX_FORCING 1e-3f    /* with u */
#define WATCHDOG_MS 100u     /* without a command */
#define TRIP_RAMP_MS 200u    /* the longest ramp to zero after a trip */
#define MIN_RAMP_UP_MS 500u
#define MIN_HZ 4.0f          /* of the forcing */
#define MAX_HZ 16.0f
#define MAX_AMPLITUDE_INPUT 0.35e-3f
#define MAX_AMPLITUDE_RATE 0.35f /* in a second */
#define MAX_GAP_INPUT 0.35e-3f
#define MAX_GAP_RATE 0.35f

/* Scaling: what 1.65 V above half scale stands for. */
#define SENSOR_RANGE 5e-3f
#define SHAKER_RANGE 2e-3f /* of the base, at the forcing frequency */
#define GAP_RANGE 0.5e-3f

/* These must agree with the rig file and its model. */
#define RATE_HZ 1000u
#define BAUD 921600u
#define FORCING_UNIT "m"
#define SENSOR {"x", "m"}
#define AMPLITUDE_CHANNEL {"amplitude", "m", MAX_AMPLITUDE_INPUT, MAX_AMPLITUDE_RATE}
#define GAP_CHANNEL {"gap", "m", MAX_GAP_INPUT, MAX_GAP_RATE}

/* Digital pins, all on port A. The sensor is on PA0 (A0), the shaker on PA4 (A2) and the gap stage on PA5 (D13). */
#define ENABLE_PIN 8u /* D7: high while the amplifiers may drive. Pull it down, since it floats in reset. */
#define BUSY_PIN 9u   /* D8: high during each tick, for an oscilloscope */
#define STOP_PIN 10u  /* D2: a normally closed contact to ground, so that a broken wire also stops */

#endif
