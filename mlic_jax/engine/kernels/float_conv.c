// Float convolutions.

// Winograd's F(4×4, 3×3) (Lavin and Gray, 2016) at the points 0, ±A, ±B and ∞, which lose fewer bits than 0, ±1 and
// ±2. Each transform works in place, on values that are `step` apart.
#define A (2.f / 3)
#define B (3.f / 2)

INLINE void transform_weights(floats *g, int step) {
  floats middle = g[step];
  floats near = g[0] + A * A * g[2 * step];
  floats far = g[0] + B * B * g[2 * step];
  g[5 * step] = g[2 * step];
  g[1 * step] = (near + A * middle) * (1 / (2 * A * A * (A * A - B * B)));
  g[2 * step] = (near - A * middle) * (1 / (2 * A * A * (A * A - B * B)));
  g[3 * step] = (far + B * middle) * (1 / (2 * B * B * (B * B - A * A)));
  g[4 * step] = (far - B * middle) * (1 / (2 * B * B * (B * B - A * A)));
}

INLINE void transform_inputs(floats *d, int step) {
  floats near_even = add_product(d[4 * step], -B * B, d[2 * step]);
  floats near_odd = add_product(d[3 * step], -B * B, d[step]);
  floats far_even = add_product(d[4 * step], -A * A, d[2 * step]);
  floats far_odd = add_product(d[3 * step], -A * A, d[step]);
  d[0] = add_product(d[0] + d[4 * step], -(A * A + B * B), d[2 * step]);
  d[5 * step] = add_product(d[step] + d[5 * step], -(A * A + B * B), d[3 * step]);
  d[1 * step] = add_product(near_even, A, near_odd);
  d[2 * step] = add_product(near_even, -A, near_odd);
  d[3 * step] = add_product(far_even, B, far_odd);
  d[4 * step] = add_product(far_even, -B, far_odd);
}

INLINE void transform_products(floats *m, int step) {
  floats near_sum = m[step] + m[2 * step];
  floats near_gap = m[step] - m[2 * step];
  floats far_sum = m[3 * step] + m[4 * step];
  floats far_gap = m[3 * step] - m[4 * step];
  m[0] += near_sum + far_sum;
  m[1 * step] = add_product(A * near_gap, B, far_gap);
  m[2 * step] = add_product(A * A * near_sum, B * B, far_sum);
  m[3 * step] = add_product(add_product(m[5 * step], A * A * A, near_gap), B * B * B, far_gap);
}

#undef A
#undef B

// Packs a matrix [c, n] in panels. With `is_winograd`, a kernel [3, 3, c, n] becomes 36 such taps.
KERNEL(float_pack) {
  size is_winograd = number(call);
  size c = number(call);
  size n = number(call);
  size taps = is_winograd ? 36 : 1;
  const float *kernel = input(call, FLOAT32, (is_winograd ? 9 : 1) * c * n);
  float *packed = output(call, FLOAT32, round_up(n, PANEL) * taps * c);
  if (!begin(call, round_up(n, PANEL) / LANES, taps * c * n)) return;
  for (size v = call->first; v < call->last; v++) {
    size column = min(v * LANES, n);
    for (size k = 0; k < c; k++) {
      floats g[36];
      g[0] = load_floats(kernel + k * n + column, n - column);
      if (is_winograd) {
        for (int t = 1; t < 9; t++) g[t / 3 * 6 + t % 3] = load_floats(kernel + (t * c + k) * n + column, n - column);
        for (int j = 0; j < 3; j++) transform_weights(g + j, 6);
        for (int i = 0; i < 6; i++) transform_weights(g + 6 * i, 1);
      }
      for (size t = 0; t < taps; t++) ((floats *)(packed + ((v / 2 * taps + t) * c + k) * PANEL))[v % 2] = g[t];
    }
  }
}

// Stores a product plus its bias, of which n columns are wanted, in rows that are `width` apart.
INLINE void float_product(Product product, int vectors, const floats *bias, float *results, size width, size n) {
  floats sums[ROWS][2];
  multiply_floats(product, vectors, sums);
  UNROLLED for (int r = 0; r < ROWS; r++)
    UNROLLED for (int v = 0; v < vectors; v++)
      store_floats(results + (product.first + r) * width + v * LANES, n - v * LANES, sums[r][v] + bias[v]);
}

// Each window of x, times a matrix, plus a bias.
KERNEL(float_conv) {
  Parts x = input_parts(call, FLOAT32);
  const Tensor *out = output_tensor(call, FLOAT32, positions_of(x.first));
  size depth = x.columns;
  size n = columns_of(out);
  const float *packed = input(call, FLOAT32, round_up(n, PANEL) * depth);
  const floats *bias = input(call, FLOAT32, round_up(n, PANEL));
  float *rows = SCRATCH(float, GROUP * depth);
  float *results = SCRATCH(float, GROUP * STRIP);
  Lines lines = {SCRATCH(const void *, MOST_LINES)};
  if (!begin(call, ceil_div(positions_of(out), GROUP), positions_of(out) * depth * n / 50)) return;
  for (size item = call->first; item < call->last; item++) {
    Block block = group_of(out, item, GROUP);
    read_parts(x, (Block){block.start, block.count, 0, depth}, (int32_t *)rows);
    list_group(x, out, item, &lines);
    for (block.column = 0; block.column < n; block.column += STRIP) {
      block.width = min(STRIP, n - block.column);
      for (size k = 0; k < block.width; k += PANEL) {
        Product product = {rows, depth, 0, block.count, packed + (block.column + k) * depth, depth, &lines};
        const floats *own_bias = bias + (block.column + k) / LANES;
        for (; product.first < block.count; product.first += ROWS) {
          if (block.width - k > LANES) float_product(product, 2, own_bias, results + k, block.width, block.width - k);
          else float_product(product, 1, own_bias, results + k, block.width, block.width - k);
        }
      }
      write_block(out, block, results);
    }
  }
}

// Transforms the 6×6 inputs of a tile. Each of its 36 rows goes `plane` floats after the last.
INLINE void float_tile_inputs(const Tensor *x, Point corner, const float *zeros, float *rows, size plane) {
  const float *from[36];
  for (int t = 0; t < 36; t++) from[t] = tap_at(x, corner, t / 6, t % 6, zeros);
  for (size k = 0; k < x->channels; k += LANES) {
    floats tile[36];
    UNROLLED for (int i = 0; i < 6; i++) {
      UNROLLED for (int j = 0; j < 6; j++) tile[6 * i + j] = load_floats(from[6 * i + j] + k, x->channels - k);
      transform_inputs(tile + 6 * i, 1);
    }
    UNROLLED for (int j = 0; j < 6; j++) {
      transform_inputs(tile + j, 6);
      UNROLLED for (int i = 0; i < 6; i++) *(floats *)(rows + (6 * i + j) * plane + k) = tile[6 * i + j];
    }
  }
}

// A spare row for each tap keeps the taps out of each other's cache sets.
typedef floats FloatTerms[GROUP + 1][2];

// Makes the vector at column k of each of the 4×4 outputs of a group's `p`th tile. `results` is as in `write_tiles`.
INLINE void float_tile_outputs(FloatTerms *terms, Block group, size p, size k, const floats *bias, float *results) {
  floats tile[36];
  UNROLLED for (int j = 0; j < 6; j++) {
    UNROLLED for (int i = 0; i < 6; i++) tile[6 * i + j] = terms[6 * i + j][p][k / LANES % 2];
    transform_products(tile + j, 6);
  }
  UNROLLED for (int i = 0; i < 4; i++) {
    transform_products(tile + 6 * i, 1);
    UNROLLED for (int j = 0; j < 4; j++) {
      floats total = tile[6 * i + j] + bias[(group.column + k) / LANES];
      store_floats(results + ((i * GROUP + p) * 4 + j) * group.width + k, group.width - k, total);
    }
  }
}

// A 3×3 convolution at a stride of 1, with a quarter of the multiplications.
KERNEL(float_winograd) {
  const Tensor *x = input_windows(call, FLOAT32, 3);
  const Tensor *out = output_tensor(call, FLOAT32, positions_of(x));
  size c = x->channels;
  size n = columns_of(out);
  const float *packed = input(call, FLOAT32, round_up(n, PANEL) * 36 * c);
  const floats *bias = input(call, FLOAT32, round_up(n, PANEL));
  size pitch = round_up(c, LANES);
  size plane = GROUP * pitch + 16;
  float *zeros = SCRATCH(float, c);
  float *rows = SCRATCH(float, 36 * plane);
  FloatTerms *terms = SCRATCH(FloatTerms, 36);
  float *results = SCRATCH(float, 16 * GROUP * STRIP);
  Lines lines = {SCRATCH(const void *, MOST_LINES)};
  size tiles = ceil_div(x->down.count, 4) * ceil_div(x->across.count, 4);
  if (!begin(call, ceil_div(tiles, GROUP), tiles * 36 * c * n / 40)) return;
  fill((int32_t *)zeros, c, 0);
  for (size item = call->first; item < call->last; item++) {
    Block group = tiles_of(x, 4, item);
    for (size p = 0; p < group.count; p++)
      float_tile_inputs(x, corner_of(x, 4, group.start + p), zeros, rows + p * pitch, plane);
    list_tiles(x, out, 4, item, &lines);
    for (; group.column < n; group.column += STRIP) {
      group.width = min(STRIP, n - group.column);
      for (size k = 0; k < group.width; k += PANEL) {
        for (size tap = 0; tap < 36; tap++) {
          const float *panel = packed + ((group.column + k) * 36 + tap * PANEL) * c;
          for (size p = 0; p < group.count; p += ROWS) {
            floats sums[ROWS][2];
            multiply_floats((Product){rows + tap * plane, pitch, p, group.count, panel, c, &lines}, 2, sums);
            UNROLLED for (int r = 0; r < ROWS; r++)
              UNROLLED for (int v = 0; v < 2; v++) terms[tap][p + r][v] = sums[r][v];
          }
        }
        for (size p = 0; p < group.count; p++)
          for (size j = k; j < min(k + PANEL, group.width); j += LANES)
            float_tile_outputs(terms, group, p, j, bias, results);
      }
      write_tiles(x, out, 4, group, (int32_t *)results);
    }
  }
}

#define EDGE_GROUP 512  // positions, so that each of the 16 rows is read in a long run

// `ops.lapping.filter_edges` down the picture: multiplies each channel of each window of 16 positions by a matrix.
KERNEL(float_edges) {
  const Tensor *x = input_tensor(call, FLOAT32);
  const Tensor *out = output_tensor(call, FLOAT32, positions_of(x));
  size c = x->channels;
  require(call, columns_of(x) == 16 * c && columns_of(out) == 16 * c);
  const float *matrix = input(call, FLOAT32, 16 * 16);
  float *taps = SCRATCH(float, 16 * EDGE_GROUP * c);
  if (!begin(call, ceil_div(positions_of(x), EDGE_GROUP), positions_of(x) * 16 * c)) return;
  for (size item = call->first; item < call->last; item++) {
    Block block = group_of(x, item, EDGE_GROUP);
    size n = block.count * c;
    for (int j = 0; j < 16; j++) read_block(x, (Block){block.start, block.count, j * c, c}, taps + j * n);
    for (size k = 0; k < n; k += LANES) {
      floats sums[16];
      UNROLLED for (int i = 0; i < 16; i++) sums[i] = splat_float(0);
      for (int j = 0; j < 16; j++) {
        floats tap = load_floats(taps + j * n + k, n - k);
        UNROLLED for (int i = 0; i < 16; i++) sums[i] = add_product(sums[i], matrix[16 * i + j], tap);
      }
      UNROLLED for (int i = 0; i < 16; i++) store_floats(taps + i * n + k, n - k, sums[i]);
    }
    for (int i = 0; i < 16; i++) write_block(out, (Block){block.start, block.count, i * c, c}, taps + i * n);
  }
}
