// The exact arithmetic of docs/format.md, on vectors. ../exact.py is the reference, and has the same names.

#define FRACTION 15
#define ONE (1 << FRACTION)
#define LIMIT ((1 << 30) - 1)
#define ROW_BITS 13
#define TABLE 1025  // words in each table, which come in this order:
enum { GELU_TABLE, HALF_TANH_TABLE, EXP2_TABLE, LOG1P_TABLE };

INLINE ints saturate(ints x) { return clamp(x, -LIMIT, LIMIT); }
INLINE ints add(ints a, ints b) { return saturate(a + b); }
INLINE ints shift_down(ints x, ints shift) { return (x + ((all(1) << shift) >> 1)) >> shift; }
INLINE ints with_sign_of(ints x, ints value) { return choose(x < 0, -value, value); }

// Of x ≥ 0. With the bit below the highest cleared, the conversion cannot round up to the next power of two.
INLINE ints bit_length(ints x) { return larger(((ints)convert(x & ~(x >> 1), floats) >> 23) - 126, all(0)); }

// The shift that leaves `peak` within 2^bits.
INLINE ints excess(ints peak, int32_t bits) { return larger(bit_length(peak) - bits, all(0)); }

// `rescale` for shifts of at least 1.
INLINE ints rescale_down(ints x, ints shift) { return ((x >> smaller(shift - 1, all(31))) + 1) >> 1; }

INLINE ints rescale(ints x, ints shift) {
  ints count = clamp(-shift, 0, 29), bound = all(LIMIT) >> count;
  return choose(shift > 0, rescale_down(x, larger(shift, all(1))), shift_up(smaller(larger(x, -bound), bound), count));
}

INLINE ints times_fraction(ints x, ints fraction) {
  return (x >> FRACTION) * fraction + (((x & (ONE - 1)) * fraction + ONE / 2) >> FRACTION);
}

// Towards zero. The quotient of two 32-bit numbers never rounds up to a whole number in a double.
INLINE ints quotient(ints x, ints positive) { return convert(convert(x, doubles) / convert(positive, doubles), ints); }

// For x from 0 to 8. An entry and its slope share a word.
INLINE ints look_up(const int32_t *tables, int table, ints x) {
  ints word = gather(tables + table * TABLE, x >> 8);
  return (word >> 10) + ((((word & 1023) - 512) * (x & 255) + 128) >> 8);
}

INLINE ints exact_exp(const int32_t *tables, ints x) {
  x = clamp(x, -16 * ONE, 10 * ONE);
  ints power = x + times_fraction(x, all(14506));  // x · log₂e
  return rescale(look_up(tables, EXP2_TABLE, power & (ONE - 1)), -(power >> FRACTION));
}

// Of a number from 1 up.
INLINE ints exact_log(const int32_t *tables, ints x) {
  x = larger(x, all(ONE));
  ints octaves = bit_length(x) - FRACTION - 1;
  return look_up(tables, LOG1P_TABLE, (x >> octaves) - ONE) + octaves * 22713;  // ln 2
}

INLINE ints exact_log_magnitude(const int32_t *tables, ints x) { return exact_log(tables, magnitude(x) + ONE); }
