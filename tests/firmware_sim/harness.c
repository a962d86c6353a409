/* A board that is scripted through standard input: 'B', a 16-bit count and bytes; or 'T', a float and a stop byte.
 * It prints what the core sends and drives, and a dot after each step.
 * 'J' moves the counters on by 2^31 ticks, for which it includes the core's source.
 * With "restless", a tick may come early, wherever the main loop is not locked. With "limited", the shaker has limits
 * and the second channel is "drive". */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rtc_core.c"

static rtc_channel channels[] = {{"amplitude", "m", 0x1p-11f, 0.25f}, {"gap", "m", 0x1p-12f, 0.125f}};
static const rtc_sensor sensors[] = {{"x", "m"}};
static const rtc_config own = {"rig", 1000, 100, 0x1p-8f, 0x1p-10f, "m", channels, 2, sensors, 1, false};

static float reading;
static bool pressed, locked, restless, ticked;
static uint16_t waiting;

static void maybe_interrupt(void) {
    assert(!locked);
    if (restless && !ticked && rand() % 8 == 0) {
        ticked = true;
        rtc_tick();
    }
}

void rtc_board_read(float *readings) { readings[0] = reading; }
bool rtc_board_stop_pressed(void) { return pressed; }

void rtc_board_write(const rtc_outputs *out) {
    printf("O %d %.9g %.9g %d %.9g %.9g\n", out->active, out->forcing, out->carrier, out->channel, out->u, out->shaker);
}

size_t rtc_board_receive(uint8_t *bytes, size_t room) {
    maybe_interrupt();
    size_t count = fread(bytes, 1, room < waiting ? room : waiting, stdin);
    waiting = (uint16_t)(waiting - count);
    return count;
}

void rtc_board_send(const uint8_t *bytes, size_t count) {
    maybe_interrupt();
    printf("S ");
    while (count--) printf("%02x", *bytes++);
    printf("\n");
}

void rtc_board_lock(void) {
    maybe_interrupt();
    locked = true;
}

void rtc_board_unlock(void) {
    assert(locked);
    locked = false;
    maybe_interrupt();
}

int main(int count, char **words) {
    const rtc_shaker_limits limits = {50, 80, 4, 16};
    bool limited = count > 1 && !strcmp(words[1], "limited");
    restless = count > 1 && !limited;
    if (limited) channels[1].name = "drive";
    if (!(limited ? rtc_init_shaker(&own, &limits) : rtc_init(&own))) return 1;
    for (int step; (step = getchar()) != EOF; puts(".")) {
        if (step == 'B' && fread(&waiting, 2, 1, stdin) == 1) {
            while (waiting) rtc_poll();
        } else if (step == 'J') {
            core.now.index += 0x80000000u;
            core.newest += 0x80000000u;
            core.end += 0x80000000u;
        } else if (step == 'T' && fread(&reading, 4, 1, stdin) == 1) {
            pressed = getchar();
            if (!ticked) rtc_tick();
            ticked = false;
            rtc_poll();
        }
    }
    return 0;
}
