// The exact layers that have no matrix product.

KERNEL(exact_depthwise) {
  size side = peek(call)->down.window;
  const Tensor *x = input_windows(call, INT32, side);
  const Tensor *out = output_tensor(call, INT32, positions_of(x));
  size c = x->channels;
  require(call, columns_of(out) == c);
  const int32_t *taps = input(call, INT32, side * side * c);
  const int32_t *shifts = input(call, INT32, c);
  const int32_t *bias = input(call, INT32, c);
  int32_t *results = SCRATCH(int32_t, GROUP * c);
  int32_t *zeros = SCRATCH(int32_t, c);
  const int32_t **seen = SCRATCH(const int32_t *, side * side);
  if (!begin(call, ceil_div(positions_of(x), GROUP), positions_of(x) * c)) return;
  fill(zeros, c, 0);
  for (size item = call->first; item < call->last; item++) {
    Block block = group_of(out, item, GROUP);
    for (size p = 0; p < block.count; p++) {
      Point point = locate(x, block.start + p);
      for (size i = 0; i < side; i++)
        for (size j = 0; j < side; j++) seen[i * side + j] = tap_at(x, point, i, j, zeros);
      for (size k = 0; k < c; k += LANES) {
        ints total = splat(0);
        for (size t = 0; t < side * side; t++)
          total += times_fraction(load(seen[t] + k, c - k), load(taps + t * c + k, c - k));
        total = rescale(total, load(shifts + k, c - k) - FRACTION);
        store(results + p * c + k, c - k, add(total, load(bias + k, c - k)));
      }
    }
    write_block(out, block, results);
  }
}

// In each lane, shortens the n numbers that are `step` apart. Returns the shifts.
INLINE ints shorten_lanes(ints *x, size n, size step, int32_t bits) {
  ints peak = splat(0);
  for (size i = 0; i < n; i++) peak |= abs_ints(x[i * step]);
  ints shift = excess(peak, bits);
  for (size i = 0; i < n; i++) x[i * step] = shift_down(x[i * step], shift);
  return shift;
}

// LayerNorm, with a position in each lane. `epsilon` enters as one more element of the row.
KERNEL(exact_layer_norm) {
  const Tensor *x = input_tensor(call, INT32);
  const Tensor *out = output_tensor(call, INT32, positions_of(x));
  size c = columns_of(x);
  require(call, columns_of(out) == c);
  const int32_t *gains = input(call, INT32, c);
  const int32_t *shifts = input(call, INT32, c);
  const int32_t *bias = input(call, INT32, c);
  size epsilon = number(call);
  int32_t *packed = SCRATCH(int32_t, LANES * c);
  ints *row = SCRATCH(ints, c + 1);
  if (!begin(call, ceil_div(positions_of(x), LANES), 2 * positions_of(x) * c)) return;
  for (size item = call->first; item < call->last; item++) {
    read_lanes(x, group_of(x, item, LANES), packed, row);
    row[c] = splat(epsilon) >> shorten_lanes(row, c, 1, 19);
    ints total = splat(0);
    for (size k = 0; k < c; k++) total += row[k];
    ints mean = quotient(total, splat(c));
    for (size k = 0; k < c; k++) row[k] -= mean;
    ints peak = splat(0);
    for (size k = 0; k <= c; k++) peak |= abs_ints(row[k]);
    ints variance = splat(0);
    for (size k = 0; k <= c; k++) {
      row[k] = rescale(row[k], bit_length(peak) - FRACTION);
      variance += quotient(row[k] * row[k], splat(c));
    }
    // 1 / √v is exp(-ln(v) / 2). The constant is ln(2¹⁵) / 2.
    ints factor = exact_exp(170348 - (exact_log_magnitude(variance - ONE) >> 1));
    for (size k = 0; k < c; k++) {
      ints product = times_fraction(times_fraction(factor, row[k]), splat(gains[k]));
      row[k] = add(rescale(product, splat(shifts[k] - FRACTION)), splat(bias[k]));
    }
    write_lanes(out, group_of(x, item, LANES), packed, row);
  }
}

// μ plus so many half steps.
KERNEL(dequantize) {
  size n = next_length(call);
  const int32_t *half_steps = input(call, INT32, n);
  const int32_t *means = input(call, INT32, n);
  int32_t *out = output(call, INT32, n);
  if (!begin(call, 1, 0)) return;
  for (size i = 0; i < n; i++) out[i] = min(max((size)half_steps[i] * (ONE / 2) + means[i], -LIMIT), LIMIT);
}

// Looks up each σ, less its four lowest bits, in a table that stands for all that lie past its ends.
KERNEL(scale_indexes) {
  size entries = next_length(call);
  const uint8_t *table = input(call, UINT8, max(entries, 1));
  size n = next_length(call);
  const int32_t *scales = input(call, INT32, n);
  uint8_t *out = output(call, UINT8, n);
  if (!begin(call, 1, 0)) return;
  for (size i = 0; i < n; i++) out[i] = table[min(max(scales[i] >> 4, 0), entries - 1)];
}
