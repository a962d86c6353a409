#!/bin/sh
# Builds NAME.bin, to flash, and NAME.elf, to debug. Further words go to the compiler, such as -DREHEARSAL.
set -eu
case "${1:--}" in -*) echo "usage: $0 NAME [-DREHEARSAL] [-DRIG=VOLT_SHAKER] [-DMEASURES=VELOCITY]" >&2; exit 2 ;; esac
name=$1
here=$(dirname "$0")
shift
rm -f "$name.bin" # a failed build must not leave the old limits to be flashed
arm-none-eabi-gcc -std=c99 -O2 -g -Wall -Wextra -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard \
    -ffreestanding -fno-tree-loop-distribute-patterns -nostdlib -T "$here/nucleo.ld" -I "$here/.." "$@" \
    "$here"/*.c "$here"/../rtc_*.c -lgcc -o "$name.elf"
arm-none-eabi-objcopy -O binary "$name.elf" "$name.bin"
