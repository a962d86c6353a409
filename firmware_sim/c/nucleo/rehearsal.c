/* A simulated rig: the impact oscillator of rigs/shaker-serial.toml or, for a shaker in volts, a stiffening beam.
 *
 * Nothing here writes to a pin, so the outputs stay as reset left them: at half scale, and disabled.
 */
#include "board.h"
#include "registers.h"
#include "settings.h"

#ifdef REHEARSAL

#if RIG == PAPER_RIG
#define NATURAL (6.2831853f * 9.4f) /* rad/s */
#define FORCING (0.85f * NATURAL)
#define ZETA 0.01f
#define BETA 28.0f
#define REST_GAP 1.26e-3f
#define BACKLASH 5e-6f /* of the gap stage */
#define AMPLITUDE_CHANNEL 0
#else
#define NATURAL (6.2831853f * 20.0f)
#define ZETA 0.015f
#define CUBIC 4e4f /* of the linear stiffness, for each square metre */
#define PUSH 8.0f  /* m/s^2 for each volt */
#endif
#define LAG 2e-3f                    /* of the actuator, in seconds */
#define NOISE (4e-4f * SENSOR_RANGE) /* rms */
#define QUANTUM (SENSOR_RANGE / 32768)
#define SLICES 10 /* Runge-Kutta steps in a tick */
#define STEP (1.0f / RATE_HZ / SLICES)
#define BUTTON_PIN 13u /* the blue one, on port C: low while pressed */

const char rig_name[] = "Nucleo rehearsal";
const bool rig_is_simulated = true;

static float x, v, a, motor, delayed[2];

static float clamp(float value, float low, float high) { return value < low ? low : value > high ? high : value; }

/* Twelve uniform numbers add up to a variance of 1, and very nearly a bell. */
static float normal(void) {
    static uint32_t state;
    float sum = -6;
    for (int i = 0; i < 12; i++) {
        state = state * 1664525u + 1013904223u;
        sum += (float)state / 4294967296.0f;
    }
    return sum;
}

void rtc_board_read(float *readings) {
    float counts = clamp(delayed[0] + NOISE * normal(), -SENSOR_RANGE, SENSOR_RANGE) / QUANTUM;
    readings[0] = (float)(int32_t)(counts + (counts < 0 ? -0.5f : 0.5f)) * QUANTUM;
    delayed[0] = delayed[1];
    delayed[1] = MEASURES == DISPLACEMENT ? x : MEASURES == VELOCITY ? v : a;
}

static float acceleration(float position, float velocity, float push, float gap) {
#if RIG == PAPER_RIG
    float nonlinear = position > gap ? BETA * (position - gap) : 0;
#else
    float nonlinear = CUBIC * position * position * position;
    (void)gap;
#endif
    return push - 2 * ZETA * NATURAL * velocity - NATURAL * NATURAL * (position + nonlinear);
}

static void advance(float push, float gap) {
    float a1 = acceleration(x, v, push, gap), v2 = v + STEP / 2 * a1;
    float a2 = acceleration(x + STEP / 2 * v, v2, push, gap), v3 = v + STEP / 2 * a2;
    float a3 = acceleration(x + STEP / 2 * v2, v3, push, gap), v4 = v + STEP * a3;
    float a4 = acceleration(x + STEP * v3, v4, push, gap);
    x += STEP / 6 * (v + 2 * v2 + 2 * v3 + v4);
    v += STEP / 6 * (a1 + 2 * a2 + 2 * a3 + a4);
    a = a4;
}

static void follow(float wanted) {
    motor += (wanted - motor) * (STEP / (LAG + STEP / 2)); /* 1 - exp(-STEP / LAG), to second order */
}

#if RIG == PAPER_RIG
void rig_drive(const rtc_outputs *outputs) {
    static float stage;
    bool on_gap = outputs->channel == GAP_CHANNEL;
    float slack = on_gap ? BACKLASH / 2 : 0;
    float to_base = on_gap ? 0 : outputs->channel == AMPLITUDE_CHANNEL ? outputs->carrier : 1;
    for (int slice = 0; slice < SLICES; slice++) {
        follow(outputs->u);
        stage = clamp(stage, motor - slack, motor + slack);
        advance(FORCING * FORCING * (outputs->forcing + stage * to_base), REST_GAP + (on_gap ? stage : 0));
    }
}
#else
void rig_drive(const rtc_outputs *outputs) {
    for (int slice = 0; slice < SLICES; slice++) {
        follow(outputs->shaker);
        advance(PUSH * motor, 0);
    }
}
#endif

/* With nothing wired, the stop input would always stop, so the button stands in for it. QEMU's pins all read low. */
bool rtc_board_stop_pressed(void) { return !chip_is_emulated() && !(GPIOC_IDR & BIT(BUTTON_PIN)); }

#endif
