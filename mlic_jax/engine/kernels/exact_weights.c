// Float weights to packed 13-bit integers: `weights(column, 18, 13)` of docs/format.md.

// One of the four values that Winograd's F(2, 3) makes of three weights.
INLINE doubles spread(size which, const doubles w[3]) {
  switch (which) {
    case 0: return w[0];
    case 1: return (w[0] + w[1] + w[2]) / 2;
    case 2: return (w[0] - w[1] + w[2]) / 2;
    default: return w[2];
  }
}

// `kernel` points at a weight of the first tap, and the next tap is `step` further on.
INLINE doubles tap_of(const float *kernel, size step, size side, size tap, size n) {
  if (side != 3) return convert(load_floats(kernel + tap * step, n), doubles);
  doubles across[3], down[3];
  UNROLLED for (int j = 0; j < 3; j++) {
    UNROLLED for (int i = 0; i < 3; i++) down[i] = convert(load_floats(kernel + (3 * i + j) * step, n), doubles);
    across[j] = spread(tap / 4, down);
  }
  return spread(tap % 4, across);
}

// Writes the words of LANES columns, and returns their shifts.
static ints quantize_columns(const doubles *columns, size c, int32_t *packed) {
  doubles peak = {0}, total = {0};
  for (size k = 0; k < c; k++) {
    doubles weight = absolute_doubles(columns[k]);
    peak = choose_doubles((longs)(weight > peak), weight, peak);
  }
  longs top = exponent_of(peak);
  for (size k = 0; k < c; k++) {
    doubles weight = absolute_doubles(columns[k]) * power_of_two(24 - top), whole = nearest_doubles(weight);
    total += choose_doubles((longs)(whole < weight), whole + 1, whole);
  }
  ints room = 31 - ROW_BITS + 24 - convert(exponent_of(total * (65. / 64)), ints);
  ints shift = smaller(room, all(ROW_BITS)) - convert(top, ints);
  doubles factor = power_of_two(convert(shift, longs));
  for (size k = 0; k < c; k += 2) {
    ints low = convert(nearest_doubles(columns[k] * factor), ints);
    ints high = k + 1 < c ? convert(nearest_doubles(columns[k + 1] * factor), ints) : all(0);
    *(ints *)(packed + k / 2 * PANEL) = (low & 0xFFFF) | shift_up(high, all(16));
  }
  return shift;
}

// A 3×3 kernel becomes Winograd's 16 taps.
KERNEL void exact_pack(size side, size taps, size c, size n, const float *kernel OF(side * side * c * n),
                       int32_t *packed OF(up(n, PANEL) * taps * parts(c, 2)), int32_t *shifts OF(up(n, PANEL) * taps),
                       double *columns SCRATCH(c * LANES), RANGE(up(n, PANEL) / LANES)) {
  for (size v = first; v < last; v++)
    for (size tap = 0; tap < least(taps, side == 3 ? 16 : side * side); tap++) {
      size start = least(v * LANES, n), slot = v / 2 * taps + tap;
      for (size k = 0; k < c; k++)
        ((doubles *)columns)[k] = tap_of(kernel + k * n + start, c * n, side, tap, n - start);
      ints shift = quantize_columns((doubles *)columns, c, packed + slot * parts(c, 2) * PANEL + v % 2 * LANES);
      *(ints *)(shifts + slot * PANEL + v % 2 * LANES) = shift;
    }
}
