// Starts a bare Cortex-M7 on the MPS2 AN500 board, and at the end prints how much stack it used.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

extern uint32_t __stack_limit[], __stack_in_use[], __stack[], __bss_start__[], __bss_end__[];
void initialise_monitor_handles(void);  // of newlib's semihosting
int main(void);

enum { kUntouched = 0x5AC3E1D7 };

void _fini(void) {}

void start(void) {
  volatile uint32_t* const coprocessor_access = (volatile uint32_t*)0xE000ED88;
  *coprocessor_access |= 0xFu << 20;  // the floating-point unit
  __asm volatile("dsb\nisb");
  for (volatile uint32_t* word = __bss_start__; word < __bss_end__; ++word) *word = 0;
  for (volatile uint32_t* word = __stack_limit; word < __stack_in_use; ++word) *word = kUntouched;
  initialise_monitor_handles();
  const int status = main();
  const uint32_t* deepest = __stack_limit;
  while (*deepest == kUntouched) ++deepest;
  printf("%d\n", (int)(sizeof(uint32_t) * (size_t)(__stack - deepest)));
  exit(status);
}

static void fault(void) { _Exit(3); }

__attribute__((section(".vectors"), used)) static const struct {
  uint32_t* stack;
  void (*handlers[6])(void);
} vectors = {__stack, {start, fault, fault, fault, fault, fault}};
