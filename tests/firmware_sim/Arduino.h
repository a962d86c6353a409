// Declarations of the calls that the sketch makes, so that it can be compiled without a board's own package.
#include <stddef.h>
#include <stdint.h>

enum { LOW, HIGH };
enum { INPUT, OUTPUT, INPUT_PULLUP };
const uint8_t A0 = 14;

void pinMode(uint8_t, uint8_t);
void digitalWrite(uint8_t, uint8_t);
uint8_t digitalRead(uint8_t);
int analogRead(uint8_t);
void analogWrite(uint8_t, int);
void analogReadResolution(unsigned);
uint32_t analogWriteResolution(uint32_t);
void analogWriteFrequency(uint8_t, float);
void interrupts();
void noInterrupts();

struct IntervalTimer {
    bool begin(void (*)(), float);
};

extern struct UsbSerial {
    void begin(long);
    int available();
    int read();
    int availableForWrite();
    size_t write(const uint8_t *, size_t);
    void send_now();
} Serial;
