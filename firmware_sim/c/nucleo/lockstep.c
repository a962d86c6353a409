/* Pacing for the rehearsal in an emulator, whose host may stall: a tick waits for the answer to the last sample. */
#include "board.h"
#include "rtc_wire.h"
#include "settings.h"

#define REQUEST 0x4C4F434Bu    /* "LOCK" */
#define PATIENCE (3 * RATE_HZ) /* timer periods of silence, after which the board runs on by itself, and so trips */
#define LONGEST_BLOCK 61u

KEPT_OVER_RESET("lockstep") static volatile uint32_t request; /* only the emulator's loader writes it */

static bool spoke, heard, answered, abandoned;

/* A real rig cannot wait, so its image never agrees. */
bool lockstep_requested(void) { return rig_is_simulated && chip_is_emulated() && request == REQUEST; }

void lockstep_note_received(const uint8_t *bytes, size_t count) {
    static unsigned place; /* in the frame, whose third byte is the message's type */
    static bool awaited;
    for (size_t i = 0; i < count; i++) {
        if (place == 2) awaited = bytes[i] == RTC_COMMAND || bytes[i] == RTC_BYE;
        if (bytes[i] == 0 && place > 2 && awaited) answered = true;
        place = bytes[i] ? place + 1 : 0;
        heard = true;
    }
}

/* A reply begins with a zero, and a sample does not. */
void lockstep_note_sent(const uint8_t *frame) { spoke = spoke || frame[0] != 0; }

/* `periods` counts the timer's interrupts. With no controller to wait for, the timer sets the pace. The ticks within
 * a block follow one another at once. */
bool lockstep_tick_due(uint32_t periods) {
    static uint32_t last_tick, last_heard, unsent = LONGEST_BLOCK;
    if (heard || !spoke) last_heard = periods;
    heard = false;
    abandoned = !answered && (abandoned || periods - last_heard > PATIENCE);
    if (spoke && !abandoned ? !answered : periods - last_tick < 2 && (abandoned || unsent >= LONGEST_BLOCK)) return false;
    unsent = spoke ? 0 : unsent + (unsent < LONGEST_BLOCK);
    last_tick = periods;
    spoke = answered = false;
    return true;
}
