// What this build is, and which builds this machine can run.
#if defined(__x86_64__)
#include <cpuid.h>
#endif

EXPORT size lanes(void) { return LANES; }

// How many of its architecture's builds, in the order of `SETS` in build.py.
EXPORT size runnable(void) {
#if defined(__x86_64__)
  unsigned a, b, c, d, saved, unused;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_FMA)) return 1;
  __asm__("xgetbv" : "=a"(saved), "=d"(unused) : "c"(0));  // the registers that the system saves
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2) || (saved & 0x06) != 0x06) return 1;
  unsigned wanted = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
  return (b & wanted) == wanted && c & bit_AVX512VNNI && (saved & 0xE0) == 0xE0 ? 3 : 2;
#elif defined(__aarch64__)
  return 2;
#else
  return 1;
#endif
}
