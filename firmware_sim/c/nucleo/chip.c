/* The clock, the hardware watchdog, the pins and the converters. No wait here is endless. */
#include "board.h"
#include "registers.h"
#include "settings.h"

#define SENSOR_PIN 0u /* the converter's channel 0, which it selects from reset */
#define SHAKER_PIN 4u
#define GAP_PIN 5u
#define WAIT_STATES 5u        /* of the flash, at 168 MHz and 3.3 V */
#define CLOCK_TRIES 200000u   /* over 50 ms at the 16 MHz of reset, and over 4 ms at full speed */
#define CONVERSION_TRIES 500u /* over 15 us, and a conversion takes 4.6 */
#define WATCHDOG_COUNTS 160u  /* at 8 kHz, nominally: 20 ms */

#if RATE_HZ < 200 || RATE_HZ > 4000 || CPU_HZ % RATE_HZ
#error "RATE_HZ must divide 168 MHz, and be from 200 (to feed the hardware watchdog) to 4000 (to finish each tick)"
#endif

static bool emulated;

/* QEMU raises no flag of the clock or the converter, so there none is awaited. */
static bool await(const volatile uint32_t *status, uint32_t mask, uint32_t wanted, uint32_t tries) {
    while (!emulated && (*status & mask) != wanted) {
        if (!tries--) return false;
    }
    return true;
}

static void enable_clock(volatile uint32_t *enables, uint32_t bits) {
    *enables |= bits;
    (void)*enables; /* a peripheral ignores writes until its clock has arrived */
}

bool chip_is_emulated(void) { return emulated; }
void chip_set_mode(unsigned pin, uint32_t mode) { GPIOA_MODER = (GPIOA_MODER & ~(3u << 2 * pin)) | mode << 2 * pin; }
void chip_pull_up(unsigned pin) { GPIOA_PUPDR |= GPIO_PULL_UP << 2 * pin; }
void chip_set_pin(unsigned pin, bool high) { GPIOA_BSRR = BIT(high ? pin : pin + 16); }
void chip_set_outputs(uint32_t shaker, uint32_t gap) { DAC_DHR12RD = shaker | gap << 16; }

/* It relies on no variable and no set-up, so it serves at reset and after a fault. Each value is in place before its
 * pin is driven. */
void chip_rest_outputs(void) {
    enable_clock(&RCC_AHB1ENR, RCC_GPIOAEN);
    chip_set_pin(ENABLE_PIN, false);
    chip_set_mode(ENABLE_PIN, GPIO_OUTPUT);
    enable_clock(&RCC_APB1ENR, RCC_DACEN);
    chip_set_outputs(HALF_SCALE, HALF_SCALE);
    chip_set_mode(SHAKER_PIN, GPIO_ANALOG);
    chip_set_mode(GAP_PIN, GPIO_ANALOG);
    DAC_CR = DAC_EN1 | DAC_EN2;
}

/* There is no ramp, because the state that a ramp needs cannot be trusted. */
void chip_fail(void) {
    __asm__ volatile("cpsid i" ::: "memory");
    chip_rest_outputs();
    __asm__ volatile("dsb" ::: "memory");
    SCB_AIRCR = SCB_SYSRESETREQ;
    for (;;) continue;
}

/* From the ST-LINK's 8 MHz. The chip's own oscillator is no fallback: its 1% would be 1% of the forcing's frequency. */
static bool start_clock(void) {
    RCC_CR |= RCC_HSEBYP;
    RCC_CR |= RCC_HSEON;
    if (!await(&RCC_CR, RCC_HSERDY, RCC_HSERDY, CLOCK_TRIES)) return false;
    RCC_PLLCFGR = RCC_PLL_FROM_HSE(4u, 168u, 2u, 7u, 2u); /* 8 MHz / 4 * 168 / 2 */
    RCC_CR |= RCC_PLLON | RCC_CSSON;                      /* losing the 8 MHz is now a fault */
    if (!await(&RCC_CR, RCC_PLLRDY, RCC_PLLRDY, CLOCK_TRIES)) return false;
    FLASH_ACR = WAIT_STATES | FLASH_ICEN | FLASH_DCEN;
    if (!await(&FLASH_ACR, FLASH_LATENCY, WAIT_STATES, CLOCK_TRIES)) return false;
    RCC_CFGR = RCC_PPRE1_DIV4 | RCC_PPRE2_DIV2; /* first, so that no bus is ever too fast */
    RCC_CFGR |= RCC_SW_PLL;
    return await(&RCC_CFGR, RCC_SWS, RCC_SWS_PLL, CLOCK_TRIES);
}

void chip_start(void) {
    IWDG_KR = IWDG_START;   /* with its 0.5 s from reset, which covers start-up */
    emulated = RCC_CR == 0; /* silicon always shows the oscillator that it runs on */
    if (!start_clock()) chip_fail();
    enable_clock(&RCC_AHB1ENR, RCC_GPIOCEN);
    chip_set_mode(BUSY_PIN, GPIO_OUTPUT);
    chip_pull_up(STOP_PIN);
    chip_set_mode(SENSOR_PIN, GPIO_ANALOG);
    enable_clock(&RCC_APB2ENR, RCC_ADC1EN);
    ADC_CCR = ADC_ADCPRE_DIV4; /* 21 MHz */
    ADC1_SMPR2 = ADC_SMP0_84_CYCLES;
    ADC1_CR2 = ADC_ADON;
    for (volatile unsigned i = 0; i < 1000; i++) continue; /* the converter needs 3 us to wake */
}

/* False if the converter does not finish. */
bool chip_convert(uint32_t *counts) {
    ADC1_CR2 = ADC_ADON | ADC_SWSTART;
    bool done = await(&ADC1_SR, ADC_EOC, ADC_EOC, CONVERSION_TRIES);
    *counts = ADC1_DR;
    return done;
}

void chip_tighten_watchdog(void) {
    IWDG_KR = IWDG_UNLOCK;
    IWDG_RLR = WATCHDOG_COUNTS;
    if (!await(&IWDG_SR, IWDG_RVU, 0, CLOCK_TRIES)) chip_fail(); /* its own oscillator is dead */
    chip_feed_watchdog();
}

void chip_feed_watchdog(void) { IWDG_KR = IWDG_RELOAD; }
