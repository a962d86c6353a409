/* What the firmware's files offer one another. */
#ifndef BOARD_H
#define BOARD_H

#include "rtc_core.h"

#define CPU_HZ 168000000u
#define APB1_HZ (CPU_HZ / 4)
#define HALF_SCALE 2048 /* of the 12-bit converters: rest, and no drive */

/* Start-up leaves such a variable as it finds it. */
#define KEPT_OVER_RESET(name) __attribute__((section(".kept." name)))

/* chip.c */
void chip_start(void);
void chip_rest_outputs(void);
__attribute__((noreturn)) void chip_fail(void);
bool chip_is_emulated(void);
void chip_set_mode(unsigned pin, uint32_t mode);
void chip_pull_up(unsigned pin);
void chip_set_pin(unsigned pin, bool high);
void chip_set_outputs(uint32_t shaker, uint32_t gap);
bool chip_convert(uint32_t *counts);
void chip_tighten_watchdog(void);
void chip_feed_watchdog(void);

/* serial.c */
void serial_start(void);
void serial_interrupt(void);
bool serial_has_input(void);
size_t serial_read(uint8_t *bytes, size_t room);
bool serial_write(const uint8_t *bytes, size_t count);

/* rig.c, or with -DREHEARSAL rehearsal.c. Each also has rtc_board_read and rtc_board_stop_pressed. */
extern const char rig_name[];
extern const bool rig_is_simulated;
void rig_drive(const rtc_outputs *outputs);

/* lockstep.c */
bool lockstep_requested(void);
void lockstep_note_received(const uint8_t *bytes, size_t count);
void lockstep_note_sent(const uint8_t *frame);
bool lockstep_tick_due(uint32_t periods);

/* main.c */
int main(void);
void timer_interrupt(void);

#endif
