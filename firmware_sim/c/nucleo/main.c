/* rtcontrol's device on a NUCLEO-F446RE: the timer, the main loop and the core's set-up. See docs/firmware.md. */
#include "board.h"
#include "registers.h"
#include "settings.h"

#define TICK_PRIORITY 0x80u /* below the serial port's 0 */
#define HUNG RATE_HZ        /* timer periods without a turn of the main loop */

static const rtc_channel channels[] = {CHANNELS};
static const rtc_sensor sensors[] = {SENSOR};
static const rtc_shaker_limits limits = {TRIP_RAMP_MS, MIN_RAMP_UP_MS, MIN_HZ, MAX_HZ};
static rtc_config config = {
    .name = rig_name,
    .rate_hz = RATE_HZ,
    .watchdog_ms = WATCHDOG_MS,
    .travel = TRAVEL,
    .max_forcing = MAX_FORCING,
    .forcing_unit = FORCING_UNIT,
    .channels = channels,
    .channel_count = sizeof channels / sizeof *channels,
    .sensors = sensors,
    .sensor_count = 1,
};

static volatile uint32_t periods, polled_at; /* the timer's interrupts so far, and when the main loop last turned */
static volatile bool tick_granted;           /* in lockstep only */
static bool driving;

void rtc_board_write(const rtc_outputs *outputs) {
    driving = outputs->active;
    rig_drive(outputs);
}

size_t rtc_board_receive(uint8_t *bytes, size_t room) {
    size_t count = serial_read(bytes, room);
    if (config.lockstep) lockstep_note_received(bytes, count);
    return count;
}

void rtc_board_send(const uint8_t *bytes, size_t count) {
    if (serial_write(bytes, count) && config.lockstep) lockstep_note_sent(bytes);
}

void rtc_board_lock(void) { __asm__ volatile("msr basepri, %0; isb" ::"r"(TICK_PRIORITY) : "memory"); }
void rtc_board_unlock(void) { __asm__ volatile("msr basepri, %0" ::"r"(0) : "memory"); }

/* If ticks stop, the hardware watchdog resets the chip. If only the main loop hangs, the core first trips on the
 * silence and ramps down, and the reset follows. */
void timer_interrupt(void) {
    periods++;
    if (!config.lockstep || tick_granted) {
        chip_set_pin(BUSY_PIN, true);
        rtc_tick();
        chip_set_pin(BUSY_PIN, false);
        tick_granted = false;
    }
    if (driving || periods - polled_at < HUNG) chip_feed_watchdog();
}

/* After power-on, RAM and the converter's noise both differ. After a reset, the last number leads to a new one. */
static uint32_t boot_number(void) {
    KEPT_OVER_RESET("boot") static uint32_t number;
    for (int i = 0; i < 256; i++) {
        uint32_t counts;
        chip_convert(&counts);
        number = number * 1664525u + counts;
    }
    return ++number;
}

static void start_timer(void) {
    SCB_SHPR3 = TICK_PRIORITY << 24;
    SYST_RVR = CPU_HZ / RATE_HZ - 1;
    SYST_CVR = 0;
    SYST_CSR = SYST_CLKSOURCE | SYST_TICKINT | SYST_ENABLE;
}

/* Interrupts are masked from the test to the sleep, and one that comes between them still ends it.
 * The three NOPs are for ST's erratum on debugging in sleep mode, by which an instruction after WFI can run twice. */
static void sleep_if_idle(void) {
    __asm__ volatile("cpsid i" ::: "memory");
    if (periods == polled_at && !serial_has_input()) __asm__ volatile("dsb; wfi; nop; nop; nop");
    __asm__ volatile("cpsie i; isb" ::: "memory");
}

int main(void) {
    chip_start();
    config.lockstep = lockstep_requested();
    if (!rtc_init_shaker(&config, &limits)) chip_fail();
    rtc_count_from(boot_number());
    serial_start();
    chip_tighten_watchdog();
    start_timer();
    for (;;) {
        bool between_ticks = config.lockstep && !tick_granted; /* read first, so that the poll sends the last sample */
        polled_at = periods;
        rtc_poll();
        if (between_ticks && lockstep_tick_due(periods)) {
            tick_granted = true;
            SCB_ICSR = SCB_PENDSTSET;
        }
        sleep_if_idle();
    }
}
