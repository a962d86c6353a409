/* Messages as frames: COBS, CRC-32 and the part of msgpack that the protocol uses. Only the core includes this. */
#ifndef RTC_WIRE_H
#define RTC_WIRE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "rtc_core.h"

#define RTC_MAX_PACKET 2080
#define RTC_MAX_REPLY 1024
#define RTC_HEADROOM (RTC_MAX_REPLY / 254 + 2) /* before a packet, so that COBS can work in place */
#define RTC_MAX_FIELDS 12
#define RTC_BLOCK_BYTES 984u
#define RTC_FULL_LEVEL 0x1000000u

enum { RTC_HELLO = 1, RTC_ARM, RTC_COMMAND, RTC_DISARM, RTC_STOP, RTC_CLEAR, RTC_PING, RTC_BYE, RTC_PACE, RTC_FORCING };
enum { RTC_INFO = 16, RTC_SAMPLE, RTC_REFUSED, RTC_PONG, RTC_BLOCK };
enum { DISARMED, ARMED, STOPPING, TRIPPED };
enum { NO_TRIP, SILENCE, OVER_TRAVEL, NON_FINITE, EMERGENCY_STOP, CONTROLLER_FAULT };
enum { ACCEPTED, BAD_VERSION, BUSY, NOT_OWNER, BAD_STATE, BAD_SETTING, STALE };
enum { LATE = 1, UNCOVERED = 2 };

/* How far one counter is past another, across wrap-around. */
static inline int32_t ahead(uint32_t index, uint32_t of) {
    uint32_t step = index - of;
    return step <= INT32_MAX ? (int32_t)step : -(int32_t)~step - 1;
}

static inline bool same_text(const char *a, const char *b) {
    while (*a && *a == *b) a++, b++;
    return *a == *b;
}

typedef union {
    uint32_t u;
    float f;
} rtc_field;

typedef struct {
    rtc_field field[RTC_MAX_FIELDS]; /* the type comes first. A field of bytes holds their count. */
    const uint8_t *bytes;            /* valid until the next byte is fed */
} rtc_message;

typedef struct {
    uint8_t packet[RTC_MAX_PACKET];
    uint16_t length; /* stops at one more than fits */
    uint8_t run;     /* bytes until the next COBS code */
    bool zero_due;
} rtc_reader;

typedef struct {
    uint8_t frame[RTC_HEADROOM + RTC_MAX_REPLY + 1];
    uint16_t length; /* of the packet, even past what fits */
} rtc_writer;

typedef struct {
    uint32_t index, cycle, phase;
    uint8_t state, trip, flags;
    uint32_t level, phase_step;
    float amplitude, u, readings[RTC_MAX_SENSORS];
} rtc_sample;

typedef struct {
    uint32_t index, cycle, count; /* of the first sample; and how many there are */
    uint8_t records[RTC_BLOCK_BYTES];
} rtc_block;

/* True if the byte ends an intact, well-typed message to a device. */
bool rtc_feed(rtc_reader *reader, uint8_t byte, rtc_message *message);

/* Each of these writes a frame, and returns its length with both its zeros, or 0 if it does not fit. */
size_t rtc_frame_numbers(rtc_writer *writer, uint8_t type, const uint32_t *fields, uint8_t count);
size_t rtc_frame_info(rtc_writer *writer, const rtc_config *about, const rtc_shaker_limits *shaker, uint32_t session,
                      uint8_t version);
size_t rtc_frame_sample(rtc_writer *writer, const rtc_config *about, const rtc_sample *sample);
/* It adds the sample to `block`, and returns 0 until that has `size` of them. */
size_t rtc_frame_block(rtc_writer *writer, const rtc_config *about, const rtc_sample *sample, rtc_block *block,
                       uint32_t size);
uint32_t rtc_max_block(const rtc_config *about);

#endif
