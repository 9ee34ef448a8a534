// The derived codec's products of rounded operands. Every partial sum is exact in float64, so no order changes a bit.
//
// Rounded weights still fit a float. They are packed once, as [panel][depth][LANES], where BLAS packs in every call.

KERNEL(multiply_rounded) {
#ifdef __clang__
#pragma STDC FP_CONTRACT ON
#endif
  size rows = number(call);
  size depth = number(call);
  size n = number(call);
  const double *x = input(call, FLOAT64, rows * depth);
  const float *weights = input(call, FLOAT32, round_up(n, LANES) * depth);
  float *out = output(call, FLOAT32, rows * n);
  if (!begin(call, ceil_div(rows, GROUP) * ceil_div(n, LANES), (rows + 8) * depth * n / 32)) return;
  for (size item = call->first; item < call->last; item++) {
    size top = item / ceil_div(n, LANES) * GROUP;
    size left = item % ceil_div(n, LANES) * LANES;
    const floats *panel = (const floats *)(weights + left * depth);
    for (size row = top; row < min(top + GROUP, rows); row += ROWS) {
      const double *from[ROWS];
      doubles sums[ROWS];
      UNROLLED for (int r = 0; r < ROWS; r++) {
        from[r] = x + min(row + r, rows - 1) * depth;
        sums[r] = splat_double(0);
      }
      for (size k = 0; k < depth; k++) {
        doubles wide = convert(panel[k], doubles);
        prefetch(panel + k, 2048);
        UNROLLED for (int r = 0; r < ROWS; r++) sums[r] = sums[r] + from[r][k] * wide;
      }
      UNROLLED for (int r = 0; r < ROWS; r++)
        if (row + r < rows) store_floats(out + (row + r) * n + left, n - left, convert(sums[r], floats));
    }
  }
}
