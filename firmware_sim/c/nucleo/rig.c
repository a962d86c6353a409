/* The real rig: its sensor, its amplifiers and its stop button, between SI and the pins. */
#include "board.h"
#include "registers.h"
#include "settings.h"

#ifndef REHEARSAL

#define CONVERSIONS 16u /* averaged in each reading */
#define SWING 0.87f     /* of its range: a buffered output stays 0.2 V from each supply */

const char rig_name[] = "Nucleo";
const bool rig_is_simulated = false;

/* The preprocessor cannot compare floats. A call to one of these fails the build unless it is optimised away. */
__attribute__((error("TRAVEL must be inside SENSOR_RANGE, or it can never trip"))) void refuse_travel(void);
__attribute__((error("MAX_FORCING and MAX_GAP_INPUT must be within 87% of their ranges"))) void refuse_swing(void);

void rtc_board_read(float *readings) {
    if (!(TRAVEL < 0.99f * SENSOR_RANGE)) refuse_travel();
    uint32_t sum = 0, counts;
    for (unsigned i = 0; i < CONVERSIONS; i++) {
        if (!chip_convert(&counts)) {
            readings[0] = __builtin_nanf(""); /* which trips */
            return;
        }
        sum += counts;
    }
    readings[0] = ((float)sum / CONVERSIONS - HALF_SCALE) * (SENSOR_RANGE / HALF_SCALE);
}

static uint32_t to_counts(float share) {
    if (__builtin_isnan(share)) share = 0;
    if (share > SWING) share = SWING;
    if (share < -SWING) share = -SWING;
    return (uint32_t)(HALF_SCALE * (1 + share) + 0.5f);
}

void rig_drive(const rtc_outputs *outputs) {
    float gap = 0;
#ifdef GAP_CHANNEL
    if (!(MAX_GAP_INPUT <= SWING * GAP_RANGE)) refuse_swing();
    if (outputs->channel == GAP_CHANNEL) gap = outputs->u / GAP_RANGE;
#endif
    if (!(MAX_FORCING <= SWING * SHAKER_RANGE)) refuse_swing();
    chip_set_outputs(to_counts(outputs->shaker / SHAKER_RANGE), to_counts(gap));
    chip_set_pin(ENABLE_PIN, outputs->active);
}

bool rtc_board_stop_pressed(void) { return GPIOA_IDR & BIT(STOP_PIN); }

#endif
