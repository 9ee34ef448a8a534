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
  doubles peak = {0};
  for (size k = 0; k < c; k++) {
    doubles weight = abs_doubles(columns[k]);
    peak = blend_doubles((longs)(weight > peak), weight, peak);
  }
  longs top = exponent_of(peak);
  doubles total = {0};
  for (size k = 0; k < c; k++) {
    doubles weight = abs_doubles(columns[k]) * power_of_two(24 - top);
    doubles whole = round_doubles(weight);
    total += blend_doubles((longs)(whole < weight), whole + 1, whole);
  }
  ints room = 31 - ROW_BITS + 24 - convert(exponent_of(total * (65. / 64)), ints);
  ints shift = min_ints(room, splat(ROW_BITS)) - convert(top, ints);
  doubles factor = power_of_two(convert(shift, longs));
  for (size k = 0; k < c; k += 2) {
    ints low = convert(round_doubles(columns[k] * factor), ints);
    ints high = k + 1 < c ? convert(round_doubles(columns[k + 1] * factor), ints) : splat(0);
    *(ints *)(packed + k / 2 * PANEL) = (low & 0xFFFF) | shift_left(high, splat(16));
  }
  return shift;
}

// Packs a kernel [side, side, c, n] in panels. One of 3×3 becomes Winograd's 16 taps.
KERNEL(exact_pack) {
  size side = number(call);
  size c = number(call);
  size n = number(call);
  size taps = side == 3 ? 16 : side * side;
  const float *kernel = input(call, FLOAT32, side * side * c * n);
  int32_t *packed = output(call, INT32, round_up(n, PANEL) * taps * ceil_div(c, 2));
  ints *shifts = output(call, INT32, round_up(n, PANEL) * taps);
  doubles *columns = SCRATCH(doubles, c);
  if (!begin(call, round_up(n, PANEL) / LANES, taps * c * n)) return;
  for (size v = call->first; v < call->last; v++) {
    size column = min(v * LANES, n);
    for (size tap = 0; tap < taps; tap++) {
      size slot = v / 2 * taps + tap;
      for (size k = 0; k < c; k++) columns[k] = tap_of(kernel + k * n + column, c * n, side, tap, n - column);
      shifts[2 * slot + v % 2] = quantize_columns(columns, c, packed + slot * ceil_div(c, 2) * PANEL + v % 2 * LANES);
    }
  }
}
