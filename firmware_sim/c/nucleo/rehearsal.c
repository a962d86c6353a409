/* The impact oscillator of rigs/shaker-serial.toml, simulated in place of the rig.
 *
 * Nothing here writes to a pin, so the outputs stay as reset left them: at half scale, and disabled.
 */
#include "board.h"
#include "registers.h"
#include "settings.h"

#ifdef REHEARSAL

#define NATURAL (6.2831853f * 9.4f) /* rad/s */
#define FORCING (0.85f * NATURAL)
#define ZETA 0.01f
#define BETA 28.0f
#define REST_GAP 1.26e-3f
#define LAG 2e-3f      /* of the actuator, in seconds */
#define BACKLASH 5e-6f /* of the gap stage */
#define NOISE 2e-6f    /* rms */
#define QUANTUM (SENSOR_RANGE / 32768)
#define SLICES 10 /* Runge-Kutta steps in a tick */
#define STEP (1.0f / RATE_HZ / SLICES)
#define BUTTON_PIN 13u /* the blue one, on port C: low while pressed */

const char rig_name[] = "Nucleo rehearsal";
const bool rig_is_simulated = true;

static float x, v, motor, stage, delayed[2];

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
    delayed[1] = x;
}

static float acceleration(float position, float velocity, float push, float gap) {
    float contact = position > gap ? BETA * (position - gap) : 0;
    return push - 2 * ZETA * NATURAL * velocity - NATURAL * NATURAL * (position + contact);
}

static void advance(float push, float gap) {
    float a1 = acceleration(x, v, push, gap), v2 = v + STEP / 2 * a1;
    float a2 = acceleration(x + STEP / 2 * v, v2, push, gap), v3 = v + STEP / 2 * a2;
    float a3 = acceleration(x + STEP / 2 * v2, v3, push, gap), v4 = v + STEP * a3;
    float a4 = acceleration(x + STEP * v3, v4, push, gap);
    x += STEP / 6 * (v + 2 * v2 + 2 * v3 + v4);
    v += STEP / 6 * (a1 + 2 * a2 + 2 * a3 + a4);
}

void rig_drive(const rtc_outputs *outputs) {
    bool on_gap = outputs->channel == GAP;
    float slack = on_gap ? BACKLASH / 2 : 0;
    for (int slice = 0; slice < SLICES; slice++) {
        motor += (outputs->u - motor) * (STEP / (LAG + STEP / 2)); /* 1 - exp(-STEP / LAG), to second order */
        stage = clamp(stage, motor - slack, motor + slack);
        float base = outputs->forcing + (on_gap ? 0 : stage * outputs->carrier);
        advance(FORCING * FORCING * base, REST_GAP + (on_gap ? stage : 0));
    }
}

/* With nothing wired, the stop input would always stop, so the button stands in for it. QEMU's pins all read low. */
bool rtc_board_stop_pressed(void) { return !chip_is_emulated() && !(GPIOC_IDR & BIT(BUTTON_PIN)); }

#endif
