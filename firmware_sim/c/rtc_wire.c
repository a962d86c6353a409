#include "rtc_wire.h"

#define RESIDUE 0x2144DF1Cu /* the CRC-32 of any bytes followed by their own CRC-32 */

/* The fields after the type, for each message from HELLO to FORCING. */
static const char *const FIELDS[] = {"uuu", "uuufffffuuu", "uub", "u", "u", "uu", "uu", "u", "uu", "uuuuf"};

static uint32_t crc32(const uint8_t *bytes, size_t count) {
    static uint32_t nibbles[16]; /* what four bits add */
    for (uint32_t k = 1; !nibbles[15]; k++) {
        uint32_t value = k;
        for (int bit = 0; bit < 4; bit++) value = value >> 1 ^ (value & 1 ? 0xEDB88320u : 0);
        nibbles[k] = value;
    }
    uint32_t crc = 0xFFFFFFFFu;
    while (count--) {
        crc ^= *bytes++;
        crc = crc >> 4 ^ nibbles[crc & 15];
        crc = crc >> 4 ^ nibbles[crc & 15];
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
    if (type < RTC_HELLO || type > RTC_FORCING) return false;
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
        uint8_t byte = (uint8_t)(value >> 8 * count);
        if (writer->length < RTC_MAX_REPLY) writer->frame[RTC_HEADROOM + writer->length] = byte;
    }
}

static void rtc_put_array(rtc_writer *writer, uint8_t count) { put(writer, 0x90u + count, 1); }

static void rtc_put_uint(rtc_writer *writer, uint32_t value) {
    unsigned width = value > 0xFFFF ? 2 : value > 0xFF ? 1 : 0;
    if (value >= 0x80) put(writer, 0xCC + width, 1);
    put(writer, value, 1u << width);
}

static void rtc_begin(rtc_writer *writer, uint8_t type, uint8_t fields) {
    writer->length = 0;
    rtc_put_array(writer, (uint8_t)(fields + 1));
    rtc_put_uint(writer, type);
}

static void rtc_put_float(rtc_writer *writer, float value) {
    rtc_field bits;
    bits.f = value;
    put(writer, 0xCA, 1);
    put(writer, bits.u, 4);
}

static void rtc_put_text(rtc_writer *writer, const char *text) {
    uint32_t count = 0;
    while (count < 255 && text[count]) count++;
    if (count > 31) put(writer, 0xD9, 1);
    put(writer, count > 31 ? count : 0xA0 + count, 1);
    while (count--) put(writer, (uint8_t)*text++, 1);
}

static void rtc_put_bytes(rtc_writer *writer, const uint8_t *bytes, uint16_t count) {
    put(writer, count > 0xFF ? 0xC5 : 0xC4, 1);
    put(writer, count, count > 0xFF ? 2 : 1);
    while (count--) put(writer, *bytes++, 1);
}

static size_t rtc_finish(rtc_writer *writer) {
    uint8_t *frame = writer->frame;
    const uint8_t *packet = frame + RTC_HEADROOM;
    if (writer->length > RTC_MAX_REPLY - 4) return 0;
    uint32_t crc = crc32(packet, writer->length);
    for (int shift = 0; shift < 32; shift += 8) put(writer, crc >> shift, 1);
    size_t code = 1, at = 2;
    for (size_t k = 0; k < writer->length; k++) {
        uint8_t byte = packet[k];
        if (byte) frame[at++] = byte;
        if (!byte || (at - code == 0xFF && k + 1 < writer->length)) {
            frame[code] = (uint8_t)(at - code);
            code = at++;
        }
    }
    frame[code] = (uint8_t)(at - code);
    frame[0] = frame[at] = 0;
    return at + 1;
}

size_t rtc_frame_numbers(rtc_writer *writer, uint8_t type, const uint32_t *fields, uint8_t count) {
    rtc_begin(writer, type, count);
    while (count--) rtc_put_uint(writer, *fields++);
    return rtc_finish(writer);
}

static uint32_t record_bytes(const rtc_config *about) { return 12u + 4u * about->sensor_count; }
uint32_t rtc_max_block(const rtc_config *about) { return RTC_BLOCK_BYTES / record_bytes(about); }

size_t rtc_frame_info(rtc_writer *writer, const rtc_config *about, const rtc_shaker_limits *shaker, uint32_t session,
                      uint8_t version) {
    rtc_begin(writer, RTC_INFO, version == 1 ? 11 : 12);
    rtc_put_uint(writer, version);
    rtc_put_uint(writer, session);
    rtc_put_text(writer, about->name);
    rtc_put_uint(writer, about->rate_hz);
    rtc_put_uint(writer, about->watchdog_ms);
    rtc_put_uint(writer, about->lockstep);
    rtc_put_float(writer, about->travel);
    rtc_put_float(writer, about->max_forcing);
    rtc_put_text(writer, about->forcing_unit);
    rtc_put_array(writer, about->channel_count);
    for (unsigned i = 0; i < about->channel_count; i++) {
        rtc_put_array(writer, 4);
        rtc_put_text(writer, about->channels[i].name);
        rtc_put_text(writer, about->channels[i].unit);
        rtc_put_float(writer, about->channels[i].max_input);
        rtc_put_float(writer, about->channels[i].max_rate);
    }
    rtc_put_array(writer, about->sensor_count);
    for (unsigned i = 0; i < about->sensor_count; i++) {
        rtc_put_array(writer, 2);
        rtc_put_text(writer, about->sensors[i].name);
        rtc_put_text(writer, about->sensors[i].unit);
    }
    if (version == 2) {
        rtc_put_array(writer, 5);
        rtc_put_float(writer, shaker->min_hz);
        rtc_put_float(writer, shaker->max_hz);
        rtc_put_uint(writer, shaker->min_ramp_up_ms);
        rtc_put_uint(writer, shaker->max_trip_ramp_ms);
        rtc_put_uint(writer, rtc_max_block(about));
    }
    return rtc_finish(writer);
}

size_t rtc_frame_sample(rtc_writer *writer, const rtc_config *about, const rtc_sample *sample) {
    const uint32_t whole[] = {sample->index, sample->cycle, sample->phase, sample->state, sample->trip, sample->flags};
    rtc_begin(writer, RTC_SAMPLE, 9);
    for (unsigned i = 0; i < 6; i++) rtc_put_uint(writer, whole[i]);
    rtc_put_float(writer, (float)sample->level / (float)RTC_FULL_LEVEL);
    rtc_put_float(writer, sample->u);
    rtc_put_array(writer, about->sensor_count);
    for (unsigned i = 0; i < about->sensor_count; i++) rtc_put_float(writer, sample->readings[i]);
    return rtc_finish(writer);
}

size_t rtc_frame_block(rtc_writer *writer, const rtc_config *about, const rtc_sample *sample, rtc_block *block,
                       uint32_t size) {
    if (sample->index != block->index + block->count) block->count = 0; /* the queue has overflowed */
    if (block->count == 0) {
        block->index = sample->index;
        block->cycle = sample->cycle;
    }
    rtc_field words[3 + RTC_MAX_SENSORS];
    words[0].u = (sample->phase & ~7u) | sample->flags;
    words[1].f = (float)sample->level / (float)RTC_FULL_LEVEL;
    words[2].f = sample->u;
    for (unsigned i = 0; i < about->sensor_count; i++) words[3 + i].f = sample->readings[i];
    uint8_t *at = block->records + block->count++ * record_bytes(about);
    for (unsigned k = 0; k < record_bytes(about); k++) *at++ = (uint8_t)(words[k / 4].u >> k % 4 * 8);
    if (block->count < size) return 0;
    const uint32_t whole[] = {block->index, block->cycle, sample->state, sample->trip, sample->phase_step};
    rtc_begin(writer, RTC_BLOCK, 7);
    for (unsigned i = 0; i < 5; i++) rtc_put_uint(writer, whole[i]);
    rtc_put_float(writer, sample->amplitude);
    rtc_put_bytes(writer, block->records, (uint16_t)(at - block->records));
    block->count = 0;
    return rtc_finish(writer);
}
