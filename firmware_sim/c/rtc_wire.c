#include "rtc_wire.h"

#define RESIDUE 0x2144DF1Cu /* the CRC-32 of any bytes followed by their own CRC-32 */

/* The fields after the type, for each message from HELLO to BYE. */
static const char *const FIELDS[] = {"uuu", "uuufffffuuu", "uub", "u", "u", "uu", "uu", "u"};

static uint32_t crc32(const uint8_t *bytes, size_t count) {
    uint32_t crc = 0xFFFFFFFFu;
    while (count--) {
        crc ^= *bytes++;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320u : 0);
    }
    return ~crc;
}

typedef struct {
    const uint8_t *at;
    size_t left;
    bool bad;
} cursor;

static uint32_t take(cursor *in, size_t count) {
    uint32_t value = 0;
    if (count > in->left) in->bad = true;
    for (; count && !in->bad; count--, in->left--) value = value << 8 | *in->at++;
    return value;
}

static uint32_t take_field(cursor *in, char kind, rtc_message *message) {
    uint32_t code = take(in, 1);
    if (kind == 'u' && code < 0x80) return code;
    if (kind == 'u' && code >= 0xCC && code <= 0xCE) return take(in, (size_t)1 << (code - 0xCC));
    if (kind == 'f' && code == 0xCA) return take(in, 4);
    if (kind == 'b' && (code == 0xC4 || code == 0xC5)) {
        uint32_t count = take(in, code - 0xC3);
        if (count <= in->left) {
            message->bytes = in->at;
            in->at += count;
            in->left -= count;
            return count;
        }
    }
    in->bad = true;
    return 0;
}

static bool parse(const uint8_t *packet, size_t length, rtc_message *message) {
    if (length < 6 || crc32(packet, length) != RESIDUE) return false;
    cursor in = {packet, length - 4, false};
    uint32_t head = take(&in, 1), type = take_field(&in, 'u', message), count = 1;
    if (type < RTC_HELLO || type > RTC_BYE) return false;
    message->field[0].u = type;
    for (const char *kind = FIELDS[type - RTC_HELLO]; *kind; kind++) {
        message->field[count++].u = take_field(&in, *kind, message);
    }
    return !in.bad && in.left == 0 && head == 0x90 + count;
}

static void keep(rtc_reader *reader, uint8_t byte) {
    if (reader->length < RTC_MAX_PACKET) reader->packet[reader->length] = byte;
    if (reader->length <= RTC_MAX_PACKET) reader->length++;
}

bool rtc_feed(rtc_reader *reader, uint8_t byte, rtc_message *message) {
    if (byte == 0) {
        bool whole = reader->run == 0 && reader->length <= RTC_MAX_PACKET;
        size_t length = reader->length;
        reader->length = reader->run = 0;
        reader->zero_due = false;
        return whole && parse(reader->packet, length, message);
    }
    if (reader->run) {
        keep(reader, byte);
        reader->run--;
    } else {
        if (reader->zero_due) keep(reader, 0);
        reader->run = (uint8_t)(byte - 1);
        reader->zero_due = byte != 0xFF;
    }
    return false;
}

/* The last `count` bytes of `value`, the most significant first. */
static void put(rtc_writer *writer, uint32_t value, unsigned count) {
    for (; count--; writer->length++) {
        if (writer->length < RTC_MAX_REPLY) writer->frame[2 + writer->length] = (uint8_t)(value >> 8 * count);
    }
}

void rtc_begin(rtc_writer *writer, uint8_t type, uint8_t fields) {
    writer->length = 0;
    rtc_put_array(writer, (uint8_t)(fields + 1));
    rtc_put_uint(writer, type);
}

void rtc_put_array(rtc_writer *writer, uint8_t count) { put(writer, 0x90u + count, 1); }

void rtc_put_uint(rtc_writer *writer, uint32_t value) {
    unsigned width = value > 0xFFFF ? 2 : value > 0xFF ? 1 : 0;
    if (value >= 0x80) put(writer, 0xCC + width, 1);
    put(writer, value, 1u << width);
}

void rtc_put_float(rtc_writer *writer, float value) {
    rtc_field bits;
    bits.f = value;
    put(writer, 0xCA, 1);
    put(writer, bits.u, 4);
}

void rtc_put_text(rtc_writer *writer, const char *text) {
    uint32_t count = 0;
    while (count < 255 && text[count]) count++;
    if (count > 31) put(writer, 0xD9, 1);
    put(writer, count > 31 ? count : 0xA0 + count, 1);
    while (count--) put(writer, (uint8_t)*text++, 1);
}

size_t rtc_finish(rtc_writer *writer) {
    uint8_t *frame = writer->frame;
    if (writer->length > RTC_MAX_REPLY - 4) return 0;
    uint32_t crc = crc32(frame + 2, writer->length);
    for (int shift = 0; shift < 32; shift += 8) put(writer, crc >> shift, 1);
    size_t end = 2u + writer->length, code = 1;
    frame[0] = frame[end] = 0;
    for (size_t at = 2; at <= end; at++) {
        if (frame[at] == 0) {
            frame[code] = (uint8_t)(at - code);
            code = at;
        }
    }
    return end + 1;
}
