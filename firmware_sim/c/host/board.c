/* The C core on a pseudo-terminal. Its board is the impact oscillator of rigs/shaker-serial.toml, simulated.
 *
 *     cc -O2 -I firmware_sim/c firmware_sim/c/rtc_*.c firmware_sim/c/host/board.c -lm -o shaker
 *     ./shaker PATH [--lockstep] [--amplifier-off]
 */
#define _XOPEN_SOURCE 700
#define _DEFAULT_SOURCE
#define _DARWIN_C_SOURCE

#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#include "rtc_core.h"

#define RATE_HZ 1000
#define SLICES 20 /* Runge-Kutta steps in a tick */
#define PATIENCE 3.0 /* seconds, after which a lockstep board runs on by itself, and so trips */

static const double NATURAL = 2 * M_PI * 9.4, FORCING = 0.85 * 2 * M_PI * 9.4; /* rad/s */
static const double ZETA = 0.01, BETA = 28, GAP = 1.26e-3, MASS = 1;
static const double NOISE = 2e-6, RANGE = 5e-3, LAG = 2e-3, BACKLASH = 5e-6;

enum { AMPLITUDE, GAP_STAGE, FORCE };
static const rtc_channel channels[] = {
    {"amplitude", "m", 0.375e-3f, 0.37f}, {"gap", "m", 0.375e-3f, 0.37f}, {"force", "N", 22.0f, 780.0f}};
static const rtc_sensor sensors[] = {{"x", "m"}};
static rtc_config config = {"C core", RATE_HZ, 100, 4.5e-3f, 1.36e-3f, "m", channels, 3, sensors, 1, false};
static const rtc_shaker_limits limits = {200, 40, 2.0f, 32.0f};

static double x, v, motor, stage, delayed[2];
static bool amplifier_on = true, active;
static int terminal;
static bool spoke, answered;
static volatile sig_atomic_t quitting;

static double normal(void) { return sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48()); }

void rtc_board_read(float *readings) {
    double quantum = 2 * RANGE / 65536, seen = fmax(-RANGE, fmin(delayed[0] + NOISE * normal(), RANGE));
    delayed[0] = delayed[1];
    delayed[1] = x;
    readings[0] = (float)(round(seen / quantum) * quantum);
}

static double acceleration(double position, double velocity, double push, double gap) {
    return push - 2 * ZETA * NATURAL * velocity - NATURAL * NATURAL * (position + BETA * fmax(position - gap, 0));
}

void rtc_board_write(const rtc_outputs *outputs) {
    const double h = 1.0 / RATE_HZ / SLICES, on = amplifier_on;
    const double slack = outputs->channel == GAP_STAGE ? BACKLASH / 2 : 0;
    active = outputs->active;
    for (int slice = 0; slice < SLICES; slice++) {
        motor += (on * outputs->u - motor) * (1 - exp(-h / LAG));
        stage = fmax(motor - slack, fmin(stage, motor + slack));
        double base = on * outputs->forcing + (outputs->channel == AMPLITUDE ? stage * outputs->carrier : 0);
        double push = FORCING * FORCING * base + (outputs->channel == FORCE ? stage / MASS : 0);
        double gap = GAP + (outputs->channel == GAP_STAGE ? stage : 0);
        double a1 = acceleration(x, v, push, gap), v2 = v + h / 2 * a1;
        double a2 = acceleration(x + h / 2 * v, v2, push, gap), v3 = v + h / 2 * a2;
        double a3 = acceleration(x + h / 2 * v2, v3, push, gap), v4 = v + h * a3;
        double a4 = acceleration(x + h * v3, v4, push, gap);
        x += h / 6 * (v + 2 * v2 + 2 * v3 + v4);
        v += h / 6 * (a1 + 2 * a2 + 2 * a3 + a4);
    }
}

bool rtc_board_stop_pressed(void) { return quitting; }

size_t rtc_board_receive(uint8_t *bytes, size_t room) {
    static unsigned place; /* in the frame, whose third byte is the message's type */
    static bool awaited;
    ssize_t count = read(terminal, bytes, room);
    for (ssize_t i = 0; i < count; i++) {
        if (place == 2) awaited = bytes[i] == 3 || bytes[i] == 8; /* COMMAND or BYE */
        if (bytes[i] == 0 && place > 2) answered = answered || awaited;
        place = bytes[i] ? place + 1 : 0;
    }
    return count > 0 ? (size_t)count : 0;
}

void rtc_board_send(const uint8_t *bytes, size_t count) {
    bool is_sample = bytes[0] != 0;
    if (write(terminal, bytes, count) == (ssize_t)count && is_sample) spoke = true;
}

/* One thread does everything here. */
void rtc_board_lock(void) {}
void rtc_board_unlock(void) {}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec * 1e-9;
}

/* Serve what arrives before the deadline. False if nothing does. */
static bool serve(double deadline) {
    long wait_us = (long)(fmax(deadline - now(), 0) * 1e6);
    struct timeval wait = {wait_us / 1000000, (int)(wait_us % 1000000)};
    fd_set waiting;
    FD_ZERO(&waiting);
    FD_SET(terminal, &waiting);
    bool arrived = select(terminal + 1, &waiting, NULL, NULL, &wait) > 0;
    rtc_poll();
    return arrived;
}

static void quit(int number) { quitting = number; }

/* The slave stays open here too, or the master would fail whenever no controller is connected. */
static bool open_terminal(const char *path) {
    struct termios mode;
    terminal = posix_openpt(O_RDWR | O_NOCTTY);
    if (terminal < 0 || grantpt(terminal) || unlockpt(terminal) || fcntl(terminal, F_SETFL, O_NONBLOCK)) return false;
    int slave = open(ptsname(terminal), O_RDWR | O_NOCTTY);
    if (slave < 0 || tcgetattr(slave, &mode)) return false;
    cfmakeraw(&mode);
    return !tcsetattr(slave, TCSANOW, &mode) && !symlink(ptsname(terminal), path);
}

int main(int count, char **words) {
    bool understood = count > 1 && words[1][0] != '-', abandoned = false;
    for (int i = 2; i < count; i++) {
        if (!strcmp(words[i], "--lockstep")) {
            config.lockstep = true;
        } else if (!strcmp(words[i], "--amplifier-off")) {
            amplifier_on = false;
        } else {
            understood = false;
        }
    }
    if (!understood) {
        fprintf(stderr, "usage: %s PATH [--lockstep] [--amplifier-off]\n", words[0]);
        return 2;
    }
    if (!rtc_init_shaker(&config, &limits) || !open_terminal(words[1])) {
        perror(words[1]);
        return 2;
    }
    signal(SIGINT, quit);
    signal(SIGTERM, quit);
    signal(SIGHUP, quit);
    fprintf(stderr, "device: ready at %s: the C core. Ctrl-C stops it.\n", words[1]);
    for (double deadline = now(); !quitting || active;) {
        if (config.lockstep && spoke && !abandoned && !quitting) {
            while (!answered && !abandoned) abandoned = !serve(now() + PATIENCE);
        } else {
            deadline = fmax(deadline + 1.0 / RATE_HZ, now() - 0.004); /* after a stall, slip and do not burst */
            while (serve(deadline) && now() < deadline) continue;
            abandoned = abandoned && !answered;
        }
        spoke = answered = false;
        rtc_tick();
        rtc_poll();
    }
    unlink(words[1]);
    return 0;
}
