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

// Asks for a cache line that will soon be read or written, which need not exist.
INLINE void prefetch(const void *start, size offset) {
  __builtin_prefetch((const void *)((uintptr_t)start + offset), 0, 2);
}

// One call of a micro-kernel: ROWS rows of x from `first`, times 1 or 2 vectors of a panel. x has `count` rows, which
// are `pitch` words apart, and the last stands in for any more.
typedef struct {
  const void *x;
  size pitch, first, count;
  const void *panel;
  size depth;
  Lines *lines;
} Product;

// Fetches a line from the list, and this product's share of the next panel, which is seldom in a cache.
INLINE void fetch_ahead(Product p, size k) {
  prefetch(p.panel, 4 * p.depth * PANEL + (p.first / ROWS * p.depth + k) * (4 * PANEL * ROWS / GROUP + 1));
  if (k < p.lines->count - p.lines->fetched) prefetch(p.lines->list[p.lines->fetched + k], 0);
}

INLINE void multiply_pairs(Product p, int vectors, ints sums[ROWS][2]) {
  const ints *panel = p.panel;
  UNROLLED for (int r = 0; r < ROWS; r++)
    UNROLLED for (int v = 0; v < vectors; v++) sums[r][v] = splat(0);
  for (size k = 0; k < p.depth; k++) {
    fetch_ahead(p, k);
    UNROLLED for (int r = 0; r < ROWS; r++) {
      int32_t pair = ((const int32_t *)p.x)[min(p.first + r, p.count - 1) * p.pitch + k];
      UNROLLED for (int v = 0; v < vectors; v++) sums[r][v] = add_pair(sums[r][v], pair, panel[2 * k + v]);
    }
  }
  p.lines->fetched += p.depth;
}

INLINE void multiply_floats(Product p, int vectors, floats sums[ROWS][2]) {
  const floats *panel = p.panel;
  UNROLLED for (int r = 0; r < ROWS; r++)
    UNROLLED for (int v = 0; v < vectors; v++) sums[r][v] = splat_float(0);
  for (size k = 0; k < p.depth; k++) {
    fetch_ahead(p, k);
    UNROLLED for (int r = 0; r < ROWS; r++) {
      float value = ((const float *)p.x)[min(p.first + r, p.count - 1) * p.pitch + k];
      UNROLLED for (int v = 0; v < vectors; v++) sums[r][v] = add_product(sums[r][v], value, panel[2 * k + v]);
    }
  }
  p.lines->fetched += p.depth;
}

// Lists what a convolution will write for one group, and read for the next.
static void list_group(Parts x, const Tensor *out, size index, Lines *lines) {
  lines->count = 0;
  lines->fetched = 0;
  list_lines(out, group_of(out, index, GROUP), lines);
  for (const Tensor *t = x.first; t < x.end; t += 1 + t->links) list_lines(t, group_of(t, index + 1, GROUP), lines);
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

// Returns the `i`th row of outputs of some tiles from the `p`th on, for as long as those lie side by side.
INLINE Block row_of_tiles(const Tensor *x, size side, Block tiles, size p, size i) {
  Point corner = corner_of(x, side, tiles.start + p);
  size count = corner.y + i < x->down.count ? min((tiles.count - p) * side, x->across.count - corner.x) : 0;
  return (Block){(corner.y + i) * x->across.count + corner.x, count, tiles.column, tiles.width};
}

// Writes some columns of a group of tiles. `results` is [row of a tile][GROUP tiles][column of a tile][width].
static void write_tiles(const Tensor *x, const Tensor *out, size side, Block tiles, int32_t *results) {
  for (size p = 0; p < tiles.count; p += ceil_div(row_of_tiles(x, side, tiles, p, 0).count, side))
    for (size i = 0; i < side; i++)
      write_block(out, row_of_tiles(x, side, tiles, p, i), results + (i * GROUP + p) * side * tiles.width);
}

// Lists lines as `list_group` does, but only each window's last tap, since the others have been read before.
static void list_tiles(const Tensor *x, const Tensor *out, size side, size index, Lines *lines) {
  lines->count = 0;
  lines->fetched = 0;
  for (int is_input = 0; is_input < 2; is_input++) {
    Block tiles = tiles_of(x, side, index + is_input);
    tiles.column = is_input ? 7 * x->channels : 0;
    tiles.width = is_input ? x->channels : min(columns_of(out), STRIP);
    for (size p = 0; p < tiles.count; p += ceil_div(row_of_tiles(x, side, tiles, p, 0).count, side))
      for (size i = 0; i < side; i++) list_lines(is_input ? x : out, row_of_tiles(x, side, tiles, p, i), lines);
  }
}
