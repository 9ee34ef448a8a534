// The exact layers that have no matrix product.

enum { EXACT_GELU, EXACT_HALF_TANH, EXACT_EXP, EXACT_LOG_MAGNITUDE, EXACT_SIGNED_LOG };

INLINE ints exact_function(size which, const int32_t *tables, ints x) {
  ints near = smaller(magnitude(saturate(x)), all(8 * ONE));
  switch (which) {
    case EXACT_GELU: return larger(x, all(0)) - look_up(tables, GELU_TABLE, near);
    case EXACT_HALF_TANH: return with_sign_of(x, look_up(tables, HALF_TANH_TABLE, near));
    case EXACT_EXP: return exact_exp(tables, x);
    case EXACT_LOG_MAGNITUDE: return exact_log_magnitude(tables, x);
    default: return with_sign_of(x, exact_log_magnitude(tables, x));
  }
}

KERNEL void exact_map(size which, size n, const int32_t *tables OF(4 * TABLE), const int32_t *x OF(n),
                      int32_t *out OF(n), RANGE(parts(n, LANES))) {
  for (size i = first * LANES; i < last * LANES; i += LANES)
    store(out + i, n - i, exact_function(which, tables, load(x + i, n - i)));
}

KERNEL void exact_depthwise(size h, size w, size c, size side, const int32_t *x OF(h * w * c),
                            const int32_t *taps OF(side * side * c), const int32_t *shifts OF(c),
                            const int32_t *bias OF(c), int32_t *out OF(h * w * c), RANGE(h)) {
  size reach = side / 2;
  for (size row = first; row < last; row++)
    for (size column = 0; column < w; column++)
      for (size k = 0; k < c; k += LANES) {
        ints total = all(0);
        for (size i = most(reach - row, 0); i < least(side, h + reach - row); i++)
          for (size j = most(reach - column, 0); j < least(side, w + reach - column); j++) {
            ints seen = load(x + ((row + i - reach) * w + column + j - reach) * c + k, c - k);
            total += times_fraction(seen, load(taps + (i * side + j) * c + k, c - k));
          }
        total = rescale(total, load(shifts + k, c - k) - FRACTION);
        store(out + (row * w + column) * c + k, c - k, add(total, load(bias + k, c - k)));
      }
}

// LayerNorm without its gains, with a position in each lane. `epsilon` enters as one more element of the row.
KERNEL void exact_normalise(size positions, size c, size epsilon, const int32_t *tables OF(4 * TABLE),
                            const int32_t *x OF(positions * c), int32_t *out OF(positions * c),
                            int32_t *elements SCRATCH((c + 1) * LANES), RANGE(parts(positions, LANES))) {
  ints *row = (ints *)elements;
  for (size p = first * LANES; p < last * LANES; p += LANES) {
    ints peak = all(0), total = all(0), variance = all(0);
    for (size k = 0; k < c; k++) peak |= magnitude(row[k] = gather(x + p * c + k, strided(c, positions - p)));
    ints shift = excess(peak, 19);
    for (size k = 0; k < c; k++) total += row[k] = shift_down(row[k], shift);
    ints mean = quotient(total, all(c));
    peak = row[c] = all(epsilon) >> shift;
    for (size k = 0; k < c; k++) peak |= magnitude(row[k] -= mean);
    shift = bit_length(peak) - FRACTION;
    for (size k = 0; k <= c; k++) {
      row[k] = rescale(row[k], shift);
      variance += quotient(row[k] * row[k], all(c));
    }
    // 1 / √v is exp(-ln(v) / 2). The constant is ln(2¹⁵) / 2.
    ints factor = exact_exp(tables, 170348 - (exact_log_magnitude(tables, variance - ONE) >> 1));
    for (size k = 0; k < c; k++) scatter(out + p * c + k, c, positions - p, times_fraction(factor, row[k]));
  }
}

// μ plus so many half steps.
KERNEL void dequantize(size n, const int32_t *halves OF(n), const int32_t *means OF(n), int32_t *out OF(n)) {
  for (size i = 0; i < n; i++) out[i] = least(most((size)halves[i] * (ONE / 2) + means[i], -LIMIT), LIMIT);
}
