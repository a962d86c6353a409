// rtcontrol's device on a Teensy 4.0 or 4.1. It has been compiled, and has never run on a board.
// Copy rtc_core.c, rtc_core.h, rtc_wire.c and rtc_wire.h into this folder. docs/firmware.md has the rest.

#include <Arduino.h>
#include <string.h>

#include "rtc_core.h"
#include "settings.h"

const int BITS = 12, HALF = 1 << (BITS - 1);
const float PWM_HZ = 36621.0f;
const uint8_t CHANNEL_COUNT = sizeof CHANNELS / sizeof *CHANNELS;
const rtc_config CONFIG = {
    "Teensy", RATE_HZ, WATCHDOG_MS, TRAVEL, MAX_FORCING, FORCING_UNIT, CHANNELS, CHANNEL_COUNT, SENSORS, 1, false};
IntervalTimer timer;

static void output(uint8_t pin, float share) {
    share = share > 1 ? 1 : share < -1 ? -1 : share;
    analogWrite(pin, (int)(HALF + 0.5f + share * (HALF - 1)));
}

void rtc_board_read(float *readings) { readings[0] = (float)(analogRead(SENSOR_PIN) - HALF) * (SENSOR_RANGE / HALF); }

void rtc_board_write(const rtc_outputs *outputs) {
    output(SHAKER_PIN, outputs->shaker / SHAKER_RANGE);
    output(GAP_PIN, outputs->channel == GAP_CHANNEL ? outputs->u / GAP_RANGE : 0);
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
