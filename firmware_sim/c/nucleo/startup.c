/* From reset to main, and from any fault back to reset. */
#include "board.h"
#include "registers.h"

#define SYSTICK_VECTOR 15
#define USART2_VECTOR (16 + USART2_IRQ)
#define LAST_VECTOR (16 + 96)

extern uint32_t stack_top[], data_image[], data_start[], data_end[], bss_start[], bss_end[];

void reset(void) {
    chip_rest_outputs();
    SCB_CPACR |= SCB_FPU_ACCESS;
    __asm__ volatile("dsb; isb" ::: "memory");
    const uint32_t *image = data_image;
    for (uint32_t *word = data_start; word < data_end; word++) *word = *image++;
    for (uint32_t *word = bss_start; word < bss_end; word++) *word = 0;
    SCB_VTOR = 0x08000000u; /* a boot loader may have left its own */
    main();
    chip_fail();
}

/* It takes a fresh stack, since the old one may be the cause. */
__attribute__((naked)) static void fault(void) { __asm__("ldr r0, =stack_top; mov sp, r0; b chip_fail; .ltorg"); }

__extension__ __attribute__((section(".vectors"), used)) static const union {
    uint32_t *stack;
    void (*handler)(void);
} vectors[] = {
    [0] = {.stack = stack_top},
    [1] = {.handler = reset},
    [2 ... SYSTICK_VECTOR - 1] = {.handler = fault},
    [SYSTICK_VECTOR] = {.handler = timer_interrupt},
    [SYSTICK_VECTOR + 1 ... USART2_VECTOR - 1] = {.handler = fault},
    [USART2_VECTOR] = {.handler = serial_interrupt},
    [USART2_VECTOR + 1 ... LAST_VECTOR] = {.handler = fault},
};

/* The compiler calls these two even where the source does not. */
void *memcpy(void *to, const void *from, size_t count) {
    for (size_t i = 0; i < count; i++) ((uint8_t *)to)[i] = ((const uint8_t *)from)[i];
    return to;
}

void *memset(void *to, int value, size_t count) {
    for (size_t i = 0; i < count; i++) ((uint8_t *)to)[i] = (uint8_t)value;
    return to;
}
