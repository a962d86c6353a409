/* The STM32F446RE's memory. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x08000000, LENGTH = 512K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 128K
}

ENTRY(reset)

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH

    /* The stack is lowest, so that an overflow faults and cannot overwrite the limits. */
    .stack (NOLOAD) : { . += 16K; stack_top = .; } > RAM
    /* The lockstep word is first, so it is at 0x20004000 in every build. */
    .kept (NOLOAD) : { KEEP(*(.kept.lockstep)) *(.kept.*) } > RAM
    .data : ALIGN(4) { data_start = .; *(.data*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
    data_image = LOADADDR(.data);
    .bss (NOLOAD) : ALIGN(4) { bss_start = .; *(.bss*) *(COMMON) . = ALIGN(4); bss_end = .; } > RAM
}
