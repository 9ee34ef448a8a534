// The micro-kernels of every convolution: ROWS rows, times a panel of PANEL columns, with the sums in registers.
//
// Weights are packed as [panel][tap][depth][PANEL] 32-bit words. A word is a float, or two neighbours' int16.

#define PANEL (2 * LANES)
#if defined(AVX512) || defined(NEON)
#define ROWS 8  // of 32 registers, 16 hold sums: enough to hide the latency, and the rows' pointers still fit
#elif defined(AVX2)
#define ROWS 6  // of 16 registers, 12 hold sums, 2 the panel and 1 the row
#else
#define ROWS 4
#endif
#define GROUP 48  // rows that use a tap's panel while it is in the first cache. Their inputs stay in the second
#define STRIP 128  // columns of results that are written together, from the first cache

// sum + pair.low · weights.low + pair.high · weights.high
INLINE ints add_pair(ints sum, int32_t pair, ints weights) {
#if defined(AVX512)
  return (ints)_mm512_dpwssd_epi32((__m512i)sum, (__m512i)weights, _mm512_set1_epi32(pair));
#elif defined(AVX2)
  return sum + (ints)_mm256_madd_epi16((__m256i)weights, _mm256_set1_epi32(pair));
#elif defined(NEON)
  int16x4_t both = vreinterpret_s16_s32(vdup_n_s32(pair));
  int32x4_t low = vmlal_lane_s16((int32x4_t)sum, vmovn_s32((int32x4_t)weights), both, 0);
  return (ints)vmlal_lane_s16(low, vshrn_n_s32((int32x4_t)weights, 16), both, 1);
#else
  return sum + (shift_left(weights, splat(16)) >> 16) * (int32_t)(int16_t)pair + (weights >> 16) * (pair >> 16);
#endif
}

INLINE floats add_product(floats sum, float x, floats weights) { return multiply_add(splat_float(x), weights, sum); }

// Asks for n bytes that will soon be read or written, which need not exist.
INLINE void prefetch(const void *start, size offset, size n) {
  for (size i = 0; i < n; i += 64) __builtin_prefetch((const void *)((uintptr_t)start + offset + i), 0, 2);
}

// The `share`th of a group's products fetches that part of the next tap's panel, which is seldom in a cache.
INLINE void fetch_next_panel(const void *panel, size depth, size share, size k) {
  prefetch(panel, 4 * depth * PANEL + (share * depth + k) * (4 * PANEL * ROWS / GROUP + 1), 1);
}

// Multiplies rows `first` to `first` + ROWS of x by a panel. x has `count` rows, and the last stands in for any more.
INLINE void multiply_pairs(const int32_t *x, size pitch, size first, size count, const int32_t *panel, size depth,
                           ints sums[ROWS][2]) {
  UNROLLED for (int r = 0; r < ROWS; r++) UNROLLED for (int v = 0; v < 2; v++) sums[r][v] = splat(0);
  for (size k = 0; k < depth; k++) {
    fetch_next_panel(panel, depth, first / ROWS, k);
    const ints *weights = (const ints *)(panel + k * PANEL);
    UNROLLED for (int r = 0; r < ROWS; r++) {
      int32_t pair = x[min(first + r, count - 1) * pitch + k];
      sums[r][0] = add_pair(sums[r][0], pair, weights[0]);
      sums[r][1] = add_pair(sums[r][1], pair, weights[1]);
    }
  }
}

INLINE void multiply_floats(const float *x, size pitch, size first, size count, const float *panel, size depth,
                            floats sums[ROWS][2]) {
  UNROLLED for (int r = 0; r < ROWS; r++) UNROLLED for (int v = 0; v < 2; v++) sums[r][v] = splat_float(0);
  for (size k = 0; k < depth; k++) {
    fetch_next_panel(panel, depth, first / ROWS, k);
    const floats *weights = (const floats *)(panel + k * PANEL);
    UNROLLED for (int r = 0; r < ROWS; r++) {
      float value = x[min(first + r, count - 1) * pitch + k];
      sums[r][0] = add_product(sums[r][0], value, weights[0]);
      sums[r][1] = add_product(sums[r][1], value, weights[1]);
    }
  }
}

// Winograd's kernels cover the output with square tiles, row by row. These are a group of them.
INLINE Block tiles_of(const Tensor *x, size side, size index) {
  size tiles = ceil_div(x->down.count, side) * ceil_div(x->across.count, side);
  return (Block){index * GROUP, min(GROUP, tiles - index * GROUP)};
}

INLINE Point corner_of(const Tensor *x, size side, size tile) {
  size across = ceil_div(x->across.count, side);
  return (Point){tile / across * side, tile % across * side};
}

// Writes some columns of a group of tiles. `results` is [row of a tile][GROUP tiles][column of a tile][width].
static void write_tiles(const Tensor *x, const Tensor *out, size side, Block tiles, void *results) {
  for (size p = 0, count; p < tiles.count; p += ceil_div(count, side)) {
    Point corner = corner_of(x, side, tiles.start + p);
    count = min((tiles.count - p) * side, x->across.count - corner.x);
    for (size i = 0; i < min(side, x->down.count - corner.y); i++) {
      Block block = {(corner.y + i) * x->across.count + corner.x, count, tiles.column, tiles.width};
      write_block(out, block, (int32_t *)results + (i * GROUP + p) * side * tiles.width);
    }
  }
}
