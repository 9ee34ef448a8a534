// The exact arithmetic of docs/format.md, on vectors. ../exact.py is the reference, and has the same names.

#define FRACTION 15
#define ONE (1 << FRACTION)
#define LIMIT ((1 << 30) - 1)
#define ROW_BITS 13

// Python fills these from `fixed_point.PACKED_TABLES`, as it loads the library.
enum { GELU_TABLE, HALF_TANH_TABLE, EXP2_TABLE, LOG1P_TABLE };
EXPORT int32_t tables[4][1025];

INLINE ints saturate(ints x) { return clamp(x, -LIMIT, LIMIT); }
INLINE ints add(ints a, ints b) { return saturate(a + b); }
INLINE ints shift_down(ints x, ints shift) { return (x + ((splat(1) << shift) >> 1)) >> shift; }
INLINE ints with_sign_of(ints x, ints value) { return blend(x < 0, -value, value); }

// Takes x ≥ 0. With the bit below the highest cleared, the conversion cannot round up to the next power of two.
INLINE ints bit_length(ints x) { return max_ints(((ints)convert(x & ~(x >> 1), floats) >> 23) - 126, splat(0)); }

// The shift that leaves `peak` within 2^bits.
INLINE ints excess(ints peak, int32_t bits) { return max_ints(bit_length(peak) - bits, splat(0)); }

// `rescale` for shifts of at least 1.
INLINE ints rescale_down(ints x, ints shift) { return ((x >> min_ints(shift - 1, splat(31))) + 1) >> 1; }

INLINE ints rescale(ints x, ints shift) {
  ints count = clamp(-shift, 0, 29);
  ints bound = splat(LIMIT) >> count;
  ints raised = shift_left(min_ints(max_ints(x, -bound), bound), count);
  return blend(shift > 0, rescale_down(x, max_ints(shift, splat(1))), raised);
}

INLINE ints times_fraction(ints x, ints fraction) {
  return (x >> FRACTION) * fraction + (((x & (ONE - 1)) * fraction + ONE / 2) >> FRACTION);
}

// Towards zero. The quotient of two 32-bit numbers never rounds up to a whole number in a double.
INLINE ints quotient(ints x, ints positive) { return convert(convert(x, doubles) / convert(positive, doubles), ints); }

// A table's entry and its slope share a word.
INLINE ints interpolate(ints word, ints x) { return (word >> 10) + ((((word & 1023) - 512) * (x & 255) + 128) >> 8); }

// At |x|, which is held within 8.
INLINE ints look_up_magnitude(int table, ints x) {
  x = min_ints(abs_ints(saturate(x)), splat(8 * ONE));
  return interpolate(gather(tables[table], x >> 8), x);
}

// At x from 0 to below 1. With AVX-512 those 128 entries fit in registers, which is far quicker than a gather.
INLINE ints look_up_fraction(int table, ints x) {
#if defined(AVX512)
  const ints *entries = (const ints *)tables[table];
  ints found[4];
  UNROLLED for (int i = 0; i < 4; i++)
    found[i] = (ints)_mm512_permutex2var_epi32((__m512i)entries[2 * i], (__m512i)(x >> 8), (__m512i)entries[2 * i + 1]);
  ints is_odd = (x & ONE / 4) != 0;
  return interpolate(blend(x >= ONE / 2, blend(is_odd, found[3], found[2]), blend(is_odd, found[1], found[0])), x);
#else
  return interpolate(gather(tables[table], x >> 8), x);
#endif
}

INLINE ints exact_exp(ints x) {
  x = clamp(x, -16 * ONE, 10 * ONE);
  ints power = x + times_fraction(x, splat(14506));  // x · log₂e
  return rescale(look_up_fraction(EXP2_TABLE, power & (ONE - 1)), -(power >> FRACTION));
}

// ln(1 + |x|).
INLINE ints exact_log_magnitude(ints x) {
  x = max_ints(abs_ints(x) + ONE, splat(ONE));
  ints octaves = bit_length(x) - FRACTION - 1;
  return look_up_fraction(LOG1P_TABLE, (x >> octaves) - ONE) + octaves * 22713;  // ln 2
}
