/* The registers in use, under ST's and Arm's names. The STM32F405 that QEMU emulates has them in the same places. */
#ifndef REGISTERS_H
#define REGISTERS_H

#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define BIT(place) (1u << (place))

#define RCC_CR REGISTER(0x40023800u)
#define RCC_PLLCFGR REGISTER(0x40023804u)
#define RCC_CFGR REGISTER(0x40023808u)
#define RCC_AHB1ENR REGISTER(0x40023830u)
#define RCC_APB1ENR REGISTER(0x40023840u)
#define RCC_APB2ENR REGISTER(0x40023844u)
#define RCC_HSEON BIT(16)
#define RCC_HSERDY BIT(17)
#define RCC_HSEBYP BIT(18)
#define RCC_CSSON BIT(19)
#define RCC_PLLON BIT(24)
#define RCC_PLLRDY BIT(25)
#define RCC_PLL_FROM_HSE(m, n, p, q, r) ((m) | (n) << 6 | ((p) / 2 - 1) << 16 | BIT(22) | (q) << 24 | (r) << 28)
#define RCC_SW_PLL 2u
#define RCC_SWS (3u << 2)
#define RCC_SWS_PLL (2u << 2)
#define RCC_PPRE1_DIV4 (5u << 10)
#define RCC_PPRE2_DIV2 (4u << 13)
#define RCC_GPIOAEN BIT(0)
#define RCC_GPIOCEN BIT(2)
#define RCC_USART2EN BIT(17)
#define RCC_DACEN BIT(29)
#define RCC_ADC1EN BIT(8)

#define FLASH_ACR REGISTER(0x40023C00u)
#define FLASH_LATENCY 15u
#define FLASH_ICEN BIT(9)
#define FLASH_DCEN BIT(10)

#define IWDG_KR REGISTER(0x40003000u)
#define IWDG_RLR REGISTER(0x40003008u)
#define IWDG_START 0xCCCCu
#define IWDG_UNLOCK 0x5555u
#define IWDG_RELOAD 0xAAAAu

#define GPIOA_MODER REGISTER(0x40020000u)
#define GPIOA_PUPDR REGISTER(0x4002000Cu)
#define GPIOA_IDR REGISTER(0x40020010u)
#define GPIOA_BSRR REGISTER(0x40020018u)
#define GPIOA_AFRL REGISTER(0x40020020u)
#define GPIOC_IDR REGISTER(0x40020810u)
enum { GPIO_INPUT, GPIO_OUTPUT, GPIO_ALTERNATE, GPIO_ANALOG };
#define GPIO_PULL_UP 1u
#define GPIO_AF_USART2 7u

#define ADC1_SR REGISTER(0x40012000u)
#define ADC1_CR2 REGISTER(0x40012008u)
#define ADC1_SMPR2 REGISTER(0x40012010u)
#define ADC1_DR REGISTER(0x4001204Cu)
#define ADC_CCR REGISTER(0x40012304u)
#define ADC_EOC BIT(1)
#define ADC_ADON BIT(0)
#define ADC_SWSTART BIT(30)
#define ADC_SMP0_84_CYCLES 4u
#define ADC_ADCPRE_DIV4 BIT(16)

#define DAC_CR REGISTER(0x40007400u)
#define DAC_DHR12RD REGISTER(0x40007420u) /* both channels at once, the second in the upper half */
#define DAC_EN1 BIT(0)
#define DAC_EN2 BIT(16)

#define USART2_SR REGISTER(0x40004400u)
#define USART2_DR REGISTER(0x40004404u)
#define USART2_BRR REGISTER(0x40004408u)
#define USART2_CR1 REGISTER(0x4000440Cu)
#define USART_ORE BIT(3)
#define USART_RXNE BIT(5)
#define USART_TXE BIT(7)
#define USART_RE BIT(2)
#define USART_TE BIT(3)
#define USART_RXNEIE BIT(5)
#define USART_TXEIE BIT(7)
#define USART_UE BIT(13)
#define USART2_IRQ 38

#define SYST_CSR REGISTER(0xE000E010u)
#define SYST_RVR REGISTER(0xE000E014u)
#define SYST_CVR REGISTER(0xE000E018u)
#define SYST_ENABLE BIT(0)
#define SYST_TICKINT BIT(1)
#define SYST_CLKSOURCE BIT(2)

#define NVIC_ISER1 REGISTER(0xE000E104u) /* these two are for interrupts 32 to 63 */
#define NVIC_ISPR1 REGISTER(0xE000E204u)
#define SCB_ICSR REGISTER(0xE000ED04u)
#define SCB_VTOR REGISTER(0xE000ED08u)
#define SCB_AIRCR REGISTER(0xE000ED0Cu)
#define SCB_SHPR3 REGISTER(0xE000ED20u) /* its top byte is SysTick's priority */
#define SCB_CPACR REGISTER(0xE000ED88u)
#define SCB_PENDSTSET BIT(26)
#define SCB_SYSRESETREQ (0x05FA0000u | BIT(2))
#define SCB_FPU_ACCESS (15u << 20)

#endif
