/* All that a lab sets, in SI. Set the limits to what the rig can bear: no controller can go beyond them. */
#ifndef SETTINGS_H
#define SETTINGS_H

#define PAPER_RIG 1   /* a base in metres and a gap stage, as in rigs/shaker-serial.toml */
#define VOLT_SHAKER 2 /* any shaker behind an amplifier, with one sensor, for `rtcontrol init --port` */
#define DISPLACEMENT 0
#define VELOCITY 1
#define ACCELERATION 2

/* Choose here, or give the build -DRIG=VOLT_SHAKER -DMEASURES=ACCELERATION. */
#ifndef RIG
#define RIG PAPER_RIG
#endif
#ifndef MEASURES
#define MEASURES DISPLACEMENT
#endif

#define RATE_HZ 1000u
#define BAUD 921600u
#define WATCHDOG_MS 100u  /* without a command */
#define TRIP_RAMP_MS 200u /* the longest ramp to zero after a trip */
#define MIN_RAMP_UP_MS 500u

/* A range is what 1.65 V above half scale stands for. The device trips at a reading beyond TRAVEL. */
#if MEASURES == DISPLACEMENT
#define SENSOR {"x", "m"}
#define SENSOR_RANGE 5e-3f
#define TRAVEL 4.5e-3f
#elif MEASURES == VELOCITY
#define SENSOR {"velocity", "m/s"}
#define SENSOR_RANGE 1.0f
#define TRAVEL 0.9f
#elif MEASURES == ACCELERATION
#define SENSOR {"acceleration", "m/s^2"}
#define SENSOR_RANGE 200.0f
#define TRAVEL 180.0f
#else
#error "MEASURES must be DISPLACEMENT, VELOCITY or ACCELERATION"
#endif

#if RIG == VOLT_SHAKER
#define FORCING_UNIT "V"
#define SHAKER_RANGE 1.65f /* at the amplifier's input, if the buffer before it has a gain of 1 */
#define MAX_FORCING 1.4f   /* with u */
#define MIN_HZ 2.0f        /* of the forcing */
#define MAX_HZ 120.0f
#define CHANNELS {"drive", "V", MAX_FORCING, 2000.0f} /* name, unit, greatest input, greatest change in a second */
#elif RIG == PAPER_RIG && MEASURES == DISPLACEMENT
#define FORCING_UNIT "m"
#define SHAKER_RANGE 2e-3f /* of the base, at the forcing frequency */
#define MAX_FORCING 1e-3f
#define MIN_HZ 4.0f
#define MAX_HZ 16.0f
#define GAP_CHANNEL 1 /* its place among these */
#define GAP_RANGE 0.5e-3f
#define MAX_GAP_INPUT 0.35e-3f
#define CHANNELS {"amplitude", "m", 0.35e-3f, 0.35f}, {"gap", "m", MAX_GAP_INPUT, 0.35f}, {"drive", "m", 0.35e-3f, 0.35f}
#else
#error "RIG must be VOLT_SHAKER, or else PAPER_RIG with a displacement"
#endif

/* Digital pins, all on port A. The sensor is on PA0 (A0), the shaker on PA4 (A2) and the gap stage on PA5 (D13). */
#define ENABLE_PIN 8u /* D7: high while the amplifiers may drive. Pull it down, since it floats in reset. */
#define BUSY_PIN 9u   /* D8: high during each tick, for an oscilloscope */
#define STOP_PIN 10u  /* D2: a normally closed contact to ground, so that a broken wire also stops */

#endif
