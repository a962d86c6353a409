// All that a lab sets, in SI. Set the limits to what the rig can bear: no controller can go beyond them.
#pragma once
#include "rtc_core.h"

#define PAPER_RIG 1    // a base in metres and a gap stage, as in rigs/shaker-serial.toml
#define VOLT_SHAKER 2  // any shaker behind an amplifier, with one sensor, for `rtcontrol init --port`
#define DISPLACEMENT 0
#define VELOCITY 1
#define ACCELERATION 2

// Choose here.
#ifndef RIG
#define RIG PAPER_RIG
#endif
#ifndef MEASURES
#define MEASURES DISPLACEMENT
#endif

const uint32_t RATE_HZ = 1000;
const uint32_t WATCHDOG_MS = 100;

// A range is what lies from half scale to full scale. The device trips at a reading beyond TRAVEL.
#if MEASURES == DISPLACEMENT
const rtc_sensor SENSORS[] = {{"x", "m"}};
const float SENSOR_RANGE = 5e-3f, TRAVEL = 4.5e-3f;
#elif MEASURES == VELOCITY
const rtc_sensor SENSORS[] = {{"velocity", "m/s"}};
const float SENSOR_RANGE = 1.0f, TRAVEL = 0.9f;
#else
const rtc_sensor SENSORS[] = {{"acceleration", "m/s^2"}};
const float SENSOR_RANGE = 200.0f, TRAVEL = 180.0f;
#endif

// MAX_FORCING includes u. A channel has a name, a unit, its greatest input and its greatest change in a second.
// SHAKER has the ms of the ramp after a trip, the least ms of the ramp up, and the least and greatest Hz.
#if RIG == VOLT_SHAKER
const char FORCING_UNIT[] = "V";
const float SHAKER_RANGE = 1.65f, MAX_FORCING = 1.4f;
const rtc_shaker_limits SHAKER = {200, 500, 2.0f, 120.0f};
const rtc_channel CHANNELS[] = {{"drive", "V", MAX_FORCING, 2000.0f}};
#else
const char FORCING_UNIT[] = "m";
const float SHAKER_RANGE = 2e-3f, MAX_FORCING = 1e-3f;  // of the base, at the forcing frequency
const rtc_shaker_limits SHAKER = {200, 500, 4.0f, 16.0f};
const rtc_channel CHANNELS[] = {
    {"amplitude", "m", 0.35e-3f, 0.35f}, {"gap", "m", 0.35e-3f, 0.35f}, {"drive", "m", 0.35e-3f, 0.35f}};
#endif
const uint8_t GAP_CHANNEL = 1;  // its place, if there is one
const float GAP_RANGE = 0.5e-3f;

// Pins. The two outputs are PWM: filter them, and shift them so that half scale is zero.
const uint8_t SENSOR_PIN = A0;  // 0 to 3.3 V, with rest at half scale
const uint8_t SHAKER_PIN = 2;
const uint8_t GAP_PIN = 4;
const uint8_t ENABLE_PIN = 6;  // high while the amplifiers may drive. Pull it down, since it floats at reset.
const uint8_t STOP_PIN = 7;    // a normally closed contact to ground, so that a broken wire also stops
