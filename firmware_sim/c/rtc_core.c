/* Ownership, horizons, limits, the watchdog and the latch. ../core.py is the same logic, and tests hold them equal.
 *
 * Do not build with -ffast-math: the checks rely on NaN failing every comparison.
 */
#include "rtc_core.h"

#include <float.h>

#include "rtc_wire.h"

#define MAX_HORIZON (core.version == 1 ? 128 : 1024)
#define MAX_LEAD (core.version == 1 ? 64 : 1000)
#define RING 2048u
#define NO_INPUT INT16_MIN
#define FULL_LEVEL RTC_FULL_LEVEL
#define DEFAULT_TRIP_RAMP_MS 200u
#define QUEUE 64u /* samples waiting for rtc_poll. More are dropped, which the host sees as a gap. */

enum { OWN_ACTUATOR, ON_AMPLITUDE, ON_DRIVE }; /* where a channel's u goes */

typedef rtc_sample sample;

static const rtc_config *config;
static rtc_shaker_limits shaker;

/* Shared with the interrupt: rtc_poll touches this only between lock and unlock. */
static struct {
    sample now;
    uint32_t session, greeted_step, block;
    uint8_t version, channel, route;
    struct {
        enum { NONE, WAITING, MOVING } state;
        uint32_t start, end, phase_step;
        float amplitude;
    } change; /* of the forcing */
    bool playing; /* the first horizon since arming has begun */
    float unit, max_input, max_change, trip_change, travel;
    uint32_t watchdog, rise, fall, trip_fall;
    uint32_t since_message, since_command, state_age; /* ticks */
    uint32_t first, newest, end;                      /* where horizons start, and the newest ends */
    int16_t inputs[RING];
    sample queue[QUEUE];
    uint32_t queued, sent;
} core;

/* The main loop's alone. */
static rtc_reader reader;
static rtc_writer writer;
static rtc_block block;

static float least(float a, float b) { return a < b ? a : b; }
static float clamp(float value, float low, float high) { return value < low ? low : least(value, high); }
static bool is_size(float value) { return value > 0 && value < 1e30f; }
static bool is_time(uint32_t ms) { return ms > 0 && ms <= 60000u; }
static uint32_t older(uint32_t age) { return age + (age < UINT32_MAX); }
static bool at_rest(void) { return core.now.state != ARMED && core.now.level == 0 && core.now.u == 0; }

static uint32_t ticks(uint32_t ms) {
    uint32_t count = ms / 1000u * config->rate_hz + ms % 1000u * config->rate_hz / 1000u;
    return count ? count : 1;
}

static void enter(uint8_t state) {
    core.now.state = state;
    core.state_age = 0;
}

static void trip(uint8_t cause) {
    if (core.now.state != TRIPPED) core.now.trip = cause;
    enter(TRIPPED);
}

/* The sine of phase / 2^32 turns, to 1e-6: folded into a quarter turn, then Taylor's series. */
static float sine(uint32_t phase) {
    uint32_t folded = (phase + 0x40000000u) & 0x80000000u ? 0x80000000u - phase : phase;
    float x = (float)ahead(folded, 0) * (6.2831853f / 4294967296.0f), sum = 1;
    for (int n = 11; n > 1; n -= 2) sum = 1 - sum * x * x / (float)(n * (n - 1));
    return x * sum;
}

static void supervise(bool stop_pressed) {
    const sample *now = &core.now;
    if (stop_pressed) {
        trip(EMERGENCY_STOP);
    } else if (now->state == ARMED || now->state == STOPPING) {
        bool finite = true;
        for (unsigned i = 0; i < config->sensor_count; i++) {
            finite = finite && now->readings[i] >= -FLT_MAX && now->readings[i] <= FLT_MAX;
        }
        core.since_command = older(core.since_command);
        if (!finite) {
            trip(NON_FINITE);
        } else if (now->readings[0] > core.travel || now->readings[0] < -core.travel) {
            trip(OVER_TRAVEL);
        } else if (now->state == ARMED && core.since_command > core.watchdog) {
            trip(SILENCE);
        }
    }
}

/* The input stored for this sample, or 0. It also sets the sample's flags. */
static float next_input(void) {
    sample *now = &core.now;
    now->flags = 0;
    if (now->state != ARMED) return 0;
    int16_t counts = core.inputs[now->index % RING];
    core.inputs[now->index % RING] = NO_INPUT;
    /* Latched, because counters that are 2^31 apart cannot be compared. */
    core.playing = core.playing || (core.end != core.newest && ahead(now->index, core.first) >= 0);
    if (counts == NO_INPUT) {
        now->flags = core.playing ? UNCOVERED : 0;
        return 0;
    }
    now->flags = ahead(now->index, core.newest) >= (int32_t)core.block ? LATE : 0;
    return (float)counts * core.unit;
}

/* One tick towards the new forcing, no faster than the shortest ramp up. Returns the highest amplitude to come. */
static float move_forcing(void) {
    sample *now = &core.now;
    float goal = core.change.amplitude;
    if (now->state != ARMED) core.change.state = NONE;
    if (core.change.state == NONE) return now->amplitude;
    if (now->index == core.change.start) core.change.state = MOVING;
    if (core.change.state == MOVING) {
        int32_t to_end = ahead(core.change.end, now->index), way = ahead(core.change.phase_step, now->phase_step);
        uint32_t left = to_end > 1 ? (uint32_t)to_end : 1, ramp = ticks(shaker.min_ramp_up_ms);
        uint32_t most = now->phase_step > ramp ? now->phase_step / ramp : 1;
        uint32_t step = (uint32_t)(way < 0 ? -way : way) / left;
        if (step > most) step = most;
        now->phase_step = way > 0 ? now->phase_step + step : now->phase_step - step;

        float slope = config->max_forcing / (float)ramp, rest = goal - now->amplitude;
        float moved = clamp(now->amplitude + clamp(rest / (float)left, -slope, slope), 0, config->max_forcing);
        if (left == 1 && rest >= -slope && rest <= slope) moved = goal;
        float pushing = core.route == OWN_ACTUATOR ? 0 : core.route == ON_DRIVE && now->u < 0 ? -now->u : now->u;
        float room = (float)now->level / (float)FULL_LEVEL * (config->max_forcing - moved);
        if (moved <= now->amplitude || pushing <= room) now->amplitude = moved;
        if (now->phase_step == core.change.phase_step && now->amplitude == goal) core.change.state = NONE;
    }
    return goal > now->amplitude ? goal : now->amplitude;
}

/* All that reaches an actuator is decided here.
 *
 * While armed the level only rises, and the amplitude only as far as u leaves room. So u stays within its range, and
 * the rate limit cannot carry it out. Otherwise both move only towards 0. */
static void limit_output(float wanted) {
    sample *now = &core.now;
    bool tripped = now->state == TRIPPED;
    if (now->state == ARMED) {
        now->level = now->level + core.rise < FULL_LEVEL ? now->level + core.rise : FULL_LEVEL;
    } else {
        uint32_t fall = tripped ? core.trip_fall : core.fall;
        now->level = now->level > fall ? now->level - fall : 0;
    }
    float highest = move_forcing(), u = clamp(wanted, -core.max_input, core.max_input);
    if (core.route != OWN_ACTUATOR) { /* the forcing and u together stay within the ramped max_forcing */
        float level = (float)now->level / (float)FULL_LEVEL;
        float room = level * (config->max_forcing - highest);
        float lowest = core.route == ON_DRIVE ? -room : -level * config->max_forcing;
        if (u > room) u = room;
        if (u < lowest) u = lowest;
    }
    float change = tripped ? core.trip_change : core.max_change;
    now->u = clamp(u, now->u - change, now->u + change);
}

void rtc_tick(void) {
    sample *now = &core.now;
    rtc_outputs outputs = {false, 0, 0, 0, 0, 0};
    if (config) {
        now->index++;
        now->phase += core.now.phase_step;
        now->cycle += now->phase < core.now.phase_step;
        rtc_board_read(now->readings);
        supervise(rtc_board_stop_pressed());
        limit_output(next_input());
        if (now->state == STOPPING && at_rest()) enter(DISARMED);
        core.state_age = older(core.state_age);
        core.since_message = older(core.since_message);
        if (now->state != ARMED && core.since_message > config->rate_hz) core.session = 0;
        if (core.session && core.queued - core.sent < QUEUE) core.queue[core.queued++ % QUEUE] = *now;

        /* A held value lags by half a tick, so the sine is taken half a tick on. */
        outputs.carrier = sine(now->phase + core.now.phase_step / 2);
        outputs.forcing = core.now.amplitude * ((float)now->level / (float)FULL_LEVEL) * outputs.carrier;
        outputs.active = !at_rest();
        outputs.channel = core.channel;
        outputs.u = now->u;
        outputs.shaker = outputs.forcing;
        if (core.route == ON_AMPLITUDE) outputs.shaker += now->u * outputs.carrier;
        if (core.route == ON_DRIVE) outputs.shaker += now->u;
    }
    rtc_board_write(&outputs);
}

static bool is_in_range(uint32_t phase_step) {
    float hertz = (float)phase_step * ((float)config->rate_hz / 4294967296.0f);
    return phase_step <= 0x40000000u && hertz >= shaker.min_hz && hertz <= shaker.max_hz;
}

/* It must start soon, and after every earlier one, so a delayed or repeated one is void. */
static uint8_t change_forcing(uint32_t start, uint32_t length, uint32_t phase_step, float amplitude) {
    if (core.now.state != ARMED) return BAD_STATE;
    bool sound = amplitude >= 0 && amplitude <= config->max_forcing && length > 0 && length < 0x40000000u;
    if (!sound || !is_in_range(phase_step)) return BAD_SETTING;
    int32_t lead = ahead(start, core.now.index);
    bool outdated = core.change.state == WAITING && ahead(start, core.change.start) <= 0;
    if (lead <= 0 || lead > MAX_LEAD || outdated) return STALE;
    core.change.state = WAITING;
    core.change.start = start;
    core.change.end = start + length;
    core.change.phase_step = phase_step;
    core.change.amplitude = amplitude;
    return ACCEPTED;
}

static uint8_t greet(uint32_t version, uint32_t session, uint32_t phase_step) {
    if (version != 1 && version != 2) return BAD_VERSION;
    if (!session || !is_in_range(phase_step)) return BAD_SETTING;
    if (session != core.session) {
        if (core.session || !at_rest()) return BUSY;
        core.session = session;
        core.now.phase_step = core.greeted_step = phase_step;
        core.version = (uint8_t)version;
        core.block = 1;
        block.count = 0;
        core.sent = core.queued;
    }
    core.since_message = 0;
    return ACCEPTED;
}

/* ARM and CLEAR must answer a recent sample that shows the present state, so a delayed one is void. */
static uint8_t unready(uint8_t state, uint32_t seen) {
    uint32_t age = core.now.index - seen;
    if (core.now.state != state || !at_rest()) return BAD_STATE;
    return age < core.state_age && age < ticks(config->watchdog_ms) ? ACCEPTED : STALE;
}

static uint32_t ramp_step(uint32_t ms) { return (FULL_LEVEL + ticks(ms) - 1) / ticks(ms); }

static uint8_t arm(const rtc_field *field) {
    uint32_t channel = field[3].u, watchdog_ms = field[9].u, up_ms = field[10].u, down_ms = field[11].u;
    float amplitude = field[4].f, unit = field[5].f, max_input = field[6].f, max_rate = field[7].f, travel = field[8].f;
    if (!(channel < config->channel_count && amplitude >= 0 && amplitude <= config->max_forcing && is_size(unit) &&
          is_size(max_input) && is_size(max_rate) && is_size(travel) && is_time(watchdog_ms) && is_time(up_ms) &&
          is_time(down_ms))) {
        return BAD_SETTING;
    }
    const rtc_channel *own = &config->channels[channel];
    uint32_t trip_ms = down_ms < shaker.max_trip_ramp_ms ? down_ms : shaker.max_trip_ramp_ms;
    core.channel = (uint8_t)channel;
    core.route = OWN_ACTUATOR;
    if (same_text(own->name, "amplitude")) core.route = ON_AMPLITUDE;
    if (same_text(own->name, "drive")) core.route = ON_DRIVE;
    core.now.amplitude = amplitude;
    core.now.phase_step = core.greeted_step;
    core.change.state = NONE;
    core.unit = unit;
    core.max_input = least(max_input, own->max_input);
    core.max_change = least(max_rate, own->max_rate) / (float)config->rate_hz;
    core.trip_change = clamp(core.max_input / (float)ticks(shaker.max_trip_ramp_ms), core.max_change,
                             own->max_rate / (float)config->rate_hz);
    core.travel = least(travel, config->travel);
    core.watchdog = ticks(watchdog_ms < config->watchdog_ms ? watchdog_ms : config->watchdog_ms);
    core.rise = ramp_step(up_ms > shaker.min_ramp_up_ms ? up_ms : shaker.min_ramp_up_ms);
    core.fall = ramp_step(down_ms);
    core.trip_fall = ramp_step(trip_ms);
    for (unsigned k = 0; k < RING; k++) core.inputs[k] = NO_INPUT;
    core.newest = core.end = core.now.index;
    core.playing = false;
    core.since_command = 0;
    enter(ARMED);
    return ACCEPTED;
}

static void store(uint32_t start, const uint8_t *bytes, uint32_t length) {
    int32_t count = (int32_t)(length / 2), lead = ahead(start, core.now.index);
    bool usable = length % 2 == 0 && count > 0 && count <= MAX_HORIZON && lead <= MAX_LEAD && lead + count > 1;
    if (core.now.state != ARMED || !usable || ahead(start, core.newest) <= 0) return;
    int32_t outdated = ahead(core.end, start); /* the rest of the old horizon goes too */
    for (int32_t k = lead < 1 ? 1 - lead : 0; k < count || k < outdated; k++) {
        int32_t value = k < count ? ((bytes[2 * k + 1] ^ 0x80) - 0x80) * 256 + bytes[2 * k] : NO_INPUT;
        core.inputs[(start + (uint32_t)k) % RING] = (int16_t)value;
    }
    if (core.end == core.newest) core.first = start;
    core.newest = start;
    core.end = start + (uint32_t)count;
    core.since_command = 0;
}

/* Returns the reason for refusing the message, if there is one. */
static uint8_t obey(const rtc_message *message) {
    const rtc_field *field = message->field;
    uint32_t type = field[0].u;
    uint8_t reason = ACCEPTED;
    if (type == RTC_HELLO) return greet(field[1].u, field[2].u, field[3].u);
    if (type == RTC_STOP) {
        trip(field[1].u == CONTROLLER_FAULT ? CONTROLLER_FAULT : EMERGENCY_STOP);
        return ACCEPTED;
    }
    if (type > RTC_BYE && core.version != 2) return ACCEPTED;
    if (!field[1].u || field[1].u != core.session) return NOT_OWNER;
    core.since_message = 0;
    if (type == RTC_COMMAND) {
        store(field[2].u, message->bytes, field[3].u);
    } else if (type == RTC_PACE) {
        reason = field[2].u >= 1 && field[2].u <= rtc_max_block(config) ? ACCEPTED : BAD_SETTING;
        if (!reason) core.block = field[2].u;
    } else if (type == RTC_FORCING) {
        reason = change_forcing(field[2].u, field[3].u, field[4].u, field[5].f);
    } else if (type == RTC_ARM) {
        reason = unready(DISARMED, field[2].u);
        if (!reason) reason = arm(field);
    } else if (type == RTC_CLEAR) {
        reason = unready(TRIPPED, field[2].u);
        if (!reason) {
            core.now.trip = NO_TRIP;
            enter(DISARMED);
        }
    } else if (type == RTC_DISARM || type == RTC_BYE) {
        /* Also when disarmed, which outdates an ARM still on its way. */
        if (core.now.state != TRIPPED) enter(core.now.state == DISARMED ? DISARMED : STOPPING);
        if (type == RTC_BYE) core.session = 0;
    }
    return reason;
}

/* A reply keeps its leading zero, which ends whatever a boot loader has printed. */
static void answer(const rtc_message *message) {
    uint32_t type = message->field[0].u, session = message->field[type == RTC_HELLO ? 2 : 1].u;
    rtc_board_lock();
    uint8_t reason = obey(message), state = core.now.state, cause = core.now.trip;
    rtc_board_unlock();
    if (reason) {
        const uint32_t fields[] = {session, reason, state, cause};
        rtc_board_send(writer.frame, rtc_frame_numbers(&writer, RTC_REFUSED, fields, 4));
    } else if (type == RTC_PING) {
        const uint32_t fields[] = {session, message->field[2].u};
        rtc_board_send(writer.frame, rtc_frame_numbers(&writer, RTC_PONG, fields, 2));
    } else if (type == RTC_HELLO) {
        rtc_board_send(writer.frame, rtc_frame_info(&writer, config, &shaker, session, core.version));
    }
}

static bool send_sample(void) {
    rtc_board_lock();
    bool waiting = core.sent != core.queued;
    sample next = core.queue[core.sent % QUEUE];
    core.sent += waiting;
    rtc_board_unlock();
    if (!waiting) return false;
    /* Only the main loop changes the version and the size of a block, so it may read them unlocked. */
    size_t length = core.version == 1 ? rtc_frame_sample(&writer, config, &next)
                                      : rtc_frame_block(&writer, config, &next, &block, core.block);
    if (length) rtc_board_send(writer.frame + 1, length - 1);
    return true;
}

void rtc_poll(void) {
    uint8_t bytes[32];
    rtc_message message;
    if (!config) return;
    for (unsigned i = 0; i < QUEUE && send_sample(); i++) continue;
    for (unsigned round = 0; round < 32; round++) { /* bounded, so that a flood cannot hold samples back */
        size_t count = rtc_board_receive(bytes, sizeof bytes);
        if (count == 0) break;
        for (size_t i = 0; i < count; i++) {
            if (rtc_feed(&reader, bytes[i], &message)) answer(&message);
        }
    }
}

bool rtc_init(const rtc_config *given) {
    const rtc_shaker_limits widest = {0, 1, 0, 1e9f};
    return rtc_init_shaker(given, &widest);
}

bool rtc_init_shaker(const rtc_config *given, const rtc_shaker_limits *limits) {
    shaker = *limits;
    if (!shaker.max_trip_ramp_ms) shaker.max_trip_ramp_ms = DEFAULT_TRIP_RAMP_MS;
    bool sound = given->rate_hz >= 20 && given->rate_hz <= 100000 && is_time(given->watchdog_ms) &&
                 is_size(given->travel) && is_size(given->max_forcing) && given->channel_count >= 1 &&
                 given->channel_count <= 8 && given->sensor_count >= 1 && given->sensor_count <= RTC_MAX_SENSORS &&
                 is_time(shaker.max_trip_ramp_ms) && is_time(shaker.min_ramp_up_ms) && shaker.min_hz >= 0 &&
                 is_size(shaker.max_hz) && shaker.min_hz <= shaker.max_hz;
    for (unsigned i = 0; sound && i < given->channel_count; i++) {
        sound = is_size(given->channels[i].max_input) && is_size(given->channels[i].max_rate);
    }
    config = sound && rtc_frame_info(&writer, given, &shaker, UINT32_MAX, 2) ? given : NULL;
    core.now.index = UINT32_MAX;
    return config != NULL;
}

void rtc_count_from(uint32_t index) { core.now.index = index - 1; }
