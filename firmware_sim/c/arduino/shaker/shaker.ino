// rtcontrol's device on a Teensy 4.0 or 4.1. It has been compiled, and has never run on a board.
// Copy rtc_core.c, rtc_core.h, rtc_wire.c and rtc_wire.h into this folder. docs/firmware.md has the rest.

#include <Arduino.h>
#include <string.h>

#include "rtc_core.h"

// Pins. The two outputs are PWM: filter them, and shift them so that half scale is zero.
const uint8_t SENSOR_PIN = A0;  // 0 to 3.3 V, with rest at half scale
const uint8_t SHAKER_PIN = 2;
const uint8_t GAP_PIN = 4;
const uint8_t ENABLE_PIN = 6;  // high while the amplifiers may drive. Pull it down, since it floats at reset.
const uint8_t STOP_PIN = 7;    // a normally closed contact to ground, so that a broken wire also stops

// Scaling: metres from half scale to full scale. The sensor counts towards the contact as positive.
const float SENSOR_RANGE = 5e-3f;
const float SHAKER_RANGE = 2e-3f;  // of the base, at the forcing frequency
const float GAP_RANGE = 0.5e-3f;

// Limits. Set them to what the rig can bear: no controller can go beyond them.
const uint32_t RATE_HZ = 1000;
const uint32_t WATCHDOG_MS = 100;
const float TRAVEL = 4.5e-3f;
const float MAX_FORCING = 1e-3f;  // with u
const rtc_shaker_limits SHAKER = {200, 500, 4.0f, 16.0f};  // ms after a trip, ms to ramp up, least and greatest Hz
const rtc_channel CHANNELS[] = {
    {"amplitude", "m", 0.35e-3f, 0.35f},  // name, unit, greatest input, greatest change in a second
    {"gap", "m", 0.35e-3f, 0.35f},
};

enum { AMPLITUDE, GAP };
const int BITS = 12, HALF = 1 << (BITS - 1);
const float PWM_HZ = 36621.0f;
const rtc_sensor SENSORS[] = {{"x", "m"}};
const rtc_config CONFIG = {"Teensy", RATE_HZ, WATCHDOG_MS, TRAVEL, MAX_FORCING, "m", CHANNELS, 2, SENSORS, 1, false};
IntervalTimer timer;

static void output(uint8_t pin, float share) {
    share = share > 1 ? 1 : share < -1 ? -1 : share;
    analogWrite(pin, (int)(HALF + 0.5f + share * (HALF - 1)));
}

void rtc_board_read(float *readings) { readings[0] = (float)(analogRead(SENSOR_PIN) - HALF) * (SENSOR_RANGE / HALF); }

void rtc_board_write(const rtc_outputs *outputs) {
    output(SHAKER_PIN, outputs->shaker / SHAKER_RANGE);
    output(GAP_PIN, outputs->channel == GAP ? outputs->u / GAP_RANGE : 0);
    digitalWrite(ENABLE_PIN, outputs->active ? HIGH : LOW);
}

bool rtc_board_stop_pressed(void) { return digitalRead(STOP_PIN) == HIGH; }

size_t rtc_board_receive(uint8_t *bytes, size_t room) {
    size_t count = 0;
    while (count < room && Serial.available() > 0) bytes[count++] = (uint8_t)Serial.read();
    return count;
}

// The Teensy has four USB buffers of 2 KB. Each transfer takes a whole one however short it is, and with three unsent
// it reports no room. So frames wait here, and all that have gathered leave together.
static uint8_t backlog[8192];
static size_t backlog_count;

void rtc_board_send(const uint8_t *bytes, size_t count) {
    if (count > sizeof backlog - backlog_count) return;
    memcpy(backlog + backlog_count, bytes, count);
    backlog_count += count;
}

static void send_backlog() {
    size_t room = (size_t)Serial.availableForWrite();  // writing more would wait for the host
    if (room == 0 || backlog_count == 0) return;
    size_t sent = Serial.write(backlog, backlog_count < room ? backlog_count : room);
    Serial.send_now();
    backlog_count -= sent;
    memmove(backlog, backlog + sent, backlog_count);
}

void rtc_board_lock(void) { noInterrupts(); }
void rtc_board_unlock(void) { interrupts(); }

void setup() {
    pinMode(ENABLE_PIN, OUTPUT);
    digitalWrite(ENABLE_PIN, LOW);
    pinMode(STOP_PIN, INPUT_PULLUP);
    analogReadResolution(BITS);
    analogWriteResolution(BITS);
    analogWriteFrequency(SHAKER_PIN, PWM_HZ);
    analogWriteFrequency(GAP_PIN, PWM_HZ);
    output(SHAKER_PIN, 0);
    output(GAP_PIN, 0);
    Serial.begin(921600);  // native USB ignores the number
    if (!rtc_init_shaker(&CONFIG, &SHAKER)) return;
    uint32_t noise = 0;
    for (int i = 0; i < 256; i++) noise = noise * 16777619u + (uint32_t)analogRead(SENSOR_PIN);
    rtc_count_from(noise);
    timer.begin(rtc_tick, 1e6f / RATE_HZ);
}

void loop() {
    rtc_poll();
    send_backlog();
}
