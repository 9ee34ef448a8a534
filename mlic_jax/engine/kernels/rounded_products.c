// The derived codec's products of rounded operands. Every partial sum is exact in float64, so no order changes a bit.
//
// Rounded weights still fit a float. They are packed once, as [panel][depth][LANES], where BLAS packs in every call.

KERNEL void multiply_rounded(size rows, size depth, size n, const double *x OF(rows * depth),
                             const float *weights OF(up(n, LANES) * depth), float *out OF(rows * n),
                             RANGE(parts(rows, GROUP) * parts(n, LANES))) {
#ifdef __clang__
#pragma STDC FP_CONTRACT ON
#endif
  for (size item = first; item < last; item++) {
    size top = item / parts(n, LANES) * GROUP, left = item % parts(n, LANES) * LANES;
    const floats *panel = (const floats *)(weights + left * depth);
    for (size row = top; row < least(top + GROUP, rows); row += ROWS) {
      const double *from[ROWS];
      doubles sums[ROWS];
      UNROLLED for (int r = 0; r < ROWS; r++) {
        from[r] = x + least(row + r, rows - 1) * depth;
        sums[r] = all_doubles(0);
      }
      for (size k = 0; k < depth; k++) {
        doubles wide = convert(panel[k], doubles);
        prefetch(panel + k, 2048, 1);
        UNROLLED for (int r = 0; r < ROWS; r++) sums[r] = sums[r] + from[r][k] * wide;
      }
      UNROLLED for (int r = 0; r < ROWS; r++)
        if (row + r < rows) store_floats(out + (row + r) * n + left, n - left, convert(sums[r], floats));
    }
  }
}
