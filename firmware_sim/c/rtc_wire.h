/* Frames and fields: COBS, CRC-32 and the part of msgpack that the protocol uses. Only the core includes this. */
#ifndef RTC_WIRE_H
#define RTC_WIRE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define RTC_MAX_PACKET 320
#define RTC_MAX_REPLY 253 /* short enough for COBS to work in place */
#define RTC_MAX_FIELDS 12

enum { RTC_HELLO = 1, RTC_ARM, RTC_COMMAND, RTC_DISARM, RTC_STOP, RTC_CLEAR, RTC_PING, RTC_BYE };
enum { RTC_INFO = 16, RTC_SAMPLE, RTC_REFUSED, RTC_PONG };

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
    uint8_t frame[RTC_MAX_REPLY + 3]; /* a zero, the first COBS code, the packet, a zero */
    uint16_t length;                  /* of the packet, even past what fits */
} rtc_writer;

/* True if the byte ends an intact, well-typed message to a device. */
bool rtc_feed(rtc_reader *reader, uint8_t byte, rtc_message *message);

void rtc_begin(rtc_writer *writer, uint8_t type, uint8_t fields);
void rtc_put_array(rtc_writer *writer, uint8_t count);
void rtc_put_uint(rtc_writer *writer, uint32_t value);
void rtc_put_float(rtc_writer *writer, float value);
void rtc_put_text(rtc_writer *writer, const char *text);
/* The length of the frame with both its zeros, or 0 if it does not fit. */
size_t rtc_finish(rtc_writer *writer);

#endif
