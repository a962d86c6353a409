/* USART2, which the ST-LINK shows as a serial port, behind a ring in each direction.
 *
 * The port holds one byte, which lasts 11 us. So its interrupt outranks the tick, and the core's lock lets it in.
 */
#include "board.h"
#include "registers.h"
#include "settings.h"

#define TX_PIN 2u
#define RX_PIN 3u
#define RING 4096u /* a power of two, so that the counts may wrap */
#define RUNNING (USART_UE | USART_TE | USART_RE | USART_RXNEIE)
#define DIVISOR ((APB1_HZ + BAUD / 2) / BAUD)

#if DIVISOR < 16 || DIVISOR > 65535 || DIVISOR * BAUD > APB1_HZ / 100 * 102 || DIVISOR * BAUD < APB1_HZ / 100 * 98
#error "The serial port cannot come within 2% of BAUD"
#endif

/* Each count has one writer, and moves only after the bytes that it covers, so no lock is needed. */
typedef struct {
    uint8_t bytes[RING];
    uint32_t put, taken;
} ring;

static volatile ring incoming, outgoing;

void serial_start(void) {
    RCC_APB1ENR |= RCC_USART2EN;
    GPIOA_AFRL |= GPIO_AF_USART2 << 4 * TX_PIN | GPIO_AF_USART2 << 4 * RX_PIN;
    chip_pull_up(RX_PIN);
    chip_set_mode(TX_PIN, GPIO_ALTERNATE);
    chip_set_mode(RX_PIN, GPIO_ALTERNATE);
    USART2_BRR = DIVISOR;
    USART2_CR1 = RUNNING;
    NVIC_ISER1 = BIT(USART2_IRQ - 32);
}

void serial_interrupt(void) {
    if (USART2_SR & (USART_RXNE | USART_ORE)) {
        uint8_t byte = (uint8_t)USART2_DR;          /* which clears both flags */
        if (incoming.put - incoming.taken < RING) { /* a lost byte fails its frame's CRC */
            incoming.bytes[incoming.put % RING] = byte;
            incoming.put++;
        }
    }
    while (outgoing.taken != outgoing.put && (USART2_SR & USART_TXE)) {
        USART2_DR = outgoing.bytes[outgoing.taken % RING];
        outgoing.taken++;
    }
    USART2_CR1 = outgoing.taken != outgoing.put ? RUNNING | USART_TXEIE : RUNNING;
}

bool serial_has_input(void) { return incoming.taken != incoming.put; }

size_t serial_read(uint8_t *bytes, size_t room) {
    size_t count = 0;
    while (count < room && serial_has_input()) {
        bytes[count++] = incoming.bytes[incoming.taken % RING];
        incoming.taken++;
    }
    return count;
}

/* All of the bytes, or none. */
bool serial_write(const uint8_t *bytes, size_t count) {
    uint32_t put = outgoing.put;
    if (count > RING - (put - outgoing.taken)) return false;
    for (size_t i = 0; i < count; i++) outgoing.bytes[put++ % RING] = bytes[i];
    outgoing.put = put;
    NVIC_ISPR1 = BIT(USART2_IRQ - 32); /* the interrupt starts the sending, so it alone writes to the port */
    return true;
}
