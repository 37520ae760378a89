// Steps a controller through observations.bin, and writes results.bin. Each has rows of doubles:
//   whether an episode starts, and the observation
//   the status, whether the step failed, its seconds, and the action
#define _POSIX_C_SOURCE 200112L
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "controller.h"

static _Alignas(CONTROLLER_ALIGNMENT) unsigned char workspace[CONTROLLER_SIZE];

static double seconds(void) {
#if defined(__linux__)
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
#else
  return 0.0;
#endif
}

int main(void) {
  FILE *in = fopen("observations.bin", "rb"), *out = fopen("results.bin", "wb");
  if (!in || !out) return 1;
  double given[1 + CONTROLLER_OBSERVATION_SIZE], found[3 + CONTROLLER_ACTION_SIZE];
  memset(workspace, 0xFF, sizeof(workspace));  // NaN
  controller_reset(workspace);
  while (fread(given, sizeof(given), 1, in) == 1) {
    if (given[0] != 0.0) controller_restart(workspace);
    const double began = seconds();
    found[0] = controller_step(workspace, given + 1, found + 3);
    found[2] = seconds() - began;
    found[1] = controller_failed(workspace);
    if (fwrite(found, sizeof(found), 1, out) != 1) return 1;
  }
  return fclose(in) | fclose(out);
}
