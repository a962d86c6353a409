/* The device side of the rtcontrol protocol, in C99 with no heap and no libraries.
 *
 * A board writes the seven rtc_board_ functions, calls rtc_tick from a timer and rtc_poll from its main loop.
 * All values are in SI. docs/firmware.md is the porting guide, and docs/protocol.md the specification.
 */
#ifndef RTC_CORE_H
#define RTC_CORE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define RTC_MAX_SENSORS 4

typedef struct {
    const char *name, *unit;
    float max_input;
    float max_rate; /* per second */
} rtc_channel;

typedef struct {
    const char *name, *unit;
} rtc_sensor;

/* The device's own limits. A controller can tighten them, and never widen them. */
typedef struct {
    const char *name;
    uint32_t rate_hz;     /* at which rtc_tick is called: 20 to 100000 */
    uint32_t watchdog_ms; /* 1 to 60000 */
    float travel;         /* of the first sensor, on each side of zero */
    float max_forcing;
    const char *forcing_unit;
    const rtc_channel *channels;
    uint8_t channel_count; /* 1 to 8 */
    const rtc_sensor *sensors;
    uint8_t sensor_count; /* 1 to RTC_MAX_SENSORS */
    bool lockstep;        /* only a simulation can wait for its commands */
} rtc_config;

/* What the shaker can bear. A controller cannot widen these either. */
typedef struct {
    uint32_t max_trip_ramp_ms; /* the longest ramp to zero after a trip: up to 60000, or 0 for 200 */
    uint32_t min_ramp_up_ms;   /* 1 to 60000 */
    float min_hz, max_hz;      /* of the forcing */
} rtc_shaker_limits;

/* What the actuators should hold until the next tick. */
typedef struct {
    bool active;     /* false while disarmed or tripped with everything at zero */
    float forcing;   /* the ramped amplitude times the carrier */
    float carrier;   /* the forcing's sine */
    uint8_t channel; /* the one that u drives. All others are at zero. */
    float u;
    float shaker; /* the amplifier's whole signal: the forcing, with u on the channels "amplitude" and "drive" */
} rtc_outputs;

/* Call once, before the timer starts. `config` must last for ever. If it is unusable, the result is false,
 * and the core stays silent with its outputs at zero. */
bool rtc_init_shaker(const rtc_config *config, const rtc_shaker_limits *limits);

/* The same with 200 ms after a trip, any ramp up and any frequency. */
bool rtc_init(const rtc_config *config);

/* Call after that, with a number that differs at each boot, such as the sensor's noise. The sample count starts there,
 * so that a HELLO and an ARM from before a reboot cannot name a recent sample. */
void rtc_count_from(uint32_t index);

/* May run in an interrupt. It has no unbounded loop and moves no bytes. The watchdog, the limits and the
 * ramp-down all live here, so they go on working if the main loop hangs. */
void rtc_tick(void);

/* Main loop only, and at least once in each tick or, with blocks, in every 32. It reads commands and sends samples. */
void rtc_poll(void);

/* Called by rtc_tick, so from the interrupt. */
void rtc_board_read(float *readings);
void rtc_board_write(const rtc_outputs *outputs);
bool rtc_board_stop_pressed(void);

/* Called by rtc_poll. Neither may wait: a frame that does not fit is dropped. */
size_t rtc_board_receive(uint8_t *bytes, size_t room);
void rtc_board_send(const uint8_t *bytes, size_t count);

/* Hold rtc_tick off, and let it in again. They are never nested, and must be compiler barriers.
 * Between them the core copies at most one horizon. */
void rtc_board_lock(void);
void rtc_board_unlock(void);

#ifdef __cplusplus
}
#endif
#endif
