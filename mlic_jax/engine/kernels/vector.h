// The compiler's vector types, and the few operations on them that C lacks.
#include <stdint.h>

#if defined(PLAIN)
#define LANES 4
#elif defined(__AVX512VNNI__)
#define AVX512
#define LANES 16
#elif defined(__AVX2__)
#define AVX2
#define LANES 8
#elif defined(__aarch64__)
#define NEON
#define LANES 4
#endif

#if defined(AVX512) || defined(AVX2)
#include <immintrin.h>
#elif defined(NEON)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#ifndef UNROLLED
#define UNROLLED _Pragma("GCC unroll 16")
#endif
#define VECTOR(type) __attribute__((vector_size(sizeof(type) * LANES), aligned(sizeof(type)), may_alias))

typedef int64_t size;
typedef int16_t shorts VECTOR(int16_t);
typedef int32_t ints VECTOR(int32_t);  // a comparison gives these too: -1 where it holds, and 0 elsewhere
typedef uint32_t words VECTOR(uint32_t);
typedef int64_t longs VECTOR(int64_t);
typedef float floats VECTOR(float);
typedef double doubles VECTOR(double);
#define convert(x, type) __builtin_convertvector(x, type)

INLINE size min(size a, size b) { return a < b ? a : b; }
INLINE size max(size a, size b) { return a > b ? a : b; }
INLINE size ceil_div(size n, size each) { return (n + each - 1) / each; }
INLINE size round_up(size n, size multiple) { return ceil_div(n, multiple) * multiple; }

INLINE ints splat(int32_t x) { return x - (ints){0}; }
INLINE floats splat_float(float x) { return x - (floats){0}; }
INLINE ints blend(ints mask, ints yes, ints no) { return (mask & yes) | (~mask & no); }
INLINE floats blend_floats(ints mask, floats yes, floats no) { return (floats)blend(mask, (ints)yes, (ints)no); }
INLINE ints min_ints(ints a, ints b) { return blend(a < b, a, b); }
INLINE ints max_ints(ints a, ints b) { return blend(a > b, a, b); }
INLINE ints clamp(ints x, int32_t low, int32_t high) { return min_ints(max_ints(x, splat(low)), splat(high)); }
INLINE ints abs_ints(ints x) { return max_ints(x, -x); }
INLINE ints shift_left(ints x, ints count) { return (ints)((words)x << (words)count); }

INLINE ints lane_numbers(void) {
  ints numbers;
  for (int i = 0; i < LANES; i++) numbers[i] = i;
  return numbers;
}

// Up to n 32-bit elements, and zeros after them.
INLINE ints load(const void *from, size n) {
  if (__builtin_expect(n >= LANES, 1)) return *(const ints *)from;
#if defined(AVX512)
  return (ints)_mm512_maskz_loadu_epi32((1u << n) - 1, from);
#elif defined(AVX2)
  return (ints)_mm256_maskload_epi32(from, (__m256i)(lane_numbers() < (int32_t)n));
#else
  ints x = {0};
  for (int i = 0; i < LANES; i++)
    if (i < n) x[i] = ((const int32_t *)from)[i];
  return x;
#endif
}

INLINE void store(void *to, size n, ints x) {
  if (__builtin_expect(n >= LANES, 1)) {
    *(ints *)to = x;
    return;
  }
#if defined(AVX512)
  _mm512_mask_storeu_epi32(to, (1u << n) - 1, (__m512i)x);
#else
  for (int i = 0; i < LANES; i++)
    if (i < n) ((int32_t *)to)[i] = x[i];
#endif
}

INLINE floats load_floats(const float *from, size n) { return (floats)load(from, n); }
INLINE void store_floats(float *to, size n, floats x) { store(to, n, (ints)x); }

INLINE ints gather(const void *from, ints places) {
#if defined(AVX512)
  return (ints)_mm512_i32gather_epi32((__m512i)places, from, 4);
#else
  ints x;
  for (int i = 0; i < LANES; i++) x[i] = ((const int32_t *)from)[places[i]];
  return x;
#endif
}

// a · b + c. Only here can a product and a sum be fused.
INLINE floats multiply_add(floats a, floats b, floats c) {
#if defined(AVX512)
  return _mm512_fmadd_ps(a, b, c);
#elif defined(AVX2)
  return _mm256_fmadd_ps(a, b, c);
#elif defined(NEON)
  return vfmaq_f32(c, a, b);
#else
  return a * b + c;
#endif
}
