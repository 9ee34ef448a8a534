// Ops that are the same in both arithmetics.

#define BLOCK_WORDS 2048  // of a block, so that it stays in the first cache beside its operands

// A copy from one tensor to another, through their links.
KERNEL(map) {
  const Tensor *x = input_tensor(call, peek(call)->type == INT32 ? INT32 : FLOAT32);
  const Tensor *out = output_tensor(call, x->type, positions_of(x));
  size n = columns_of(x);
  size group = BLOCK_WORDS / max(n, 1) + 1;
  int32_t *packed = SCRATCH(int32_t, group * n);
  require(call, columns_of(out) == n);
  if (!begin(call, ceil_div(positions_of(x), group), positions_of(x) * n / 4)) return;
  for (size item = call->first; item < call->last; item++) {
    read_block(x, group_of(x, item, group), packed);
    write_block(out, group_of(x, item, group), packed);
  }
}

// Each of the eight neighbours minus the position itself, or 0 outside the picture.
KERNEL(differences) {
  const Tensor *x = input_windows(call, peek(call)->type == INT32 ? INT32 : FLOAT32, 3);
  const Tensor *out = output_tensor(call, x->type, positions_of(x));
  size c = x->channels;
  size group = BLOCK_WORDS / max(8 * c, 1) + 1;
  int32_t *packed = SCRATCH(int32_t, group * 8 * c);
  require(call, columns_of(out) == 8 * c);
  if (!begin(call, ceil_div(positions_of(x), group), positions_of(x) * 8 * c)) return;
  for (size item = call->first; item < call->last; item++) {
    Block block = group_of(out, item, group);
    for (size p = 0; p < block.count; p++) {
      Point point = locate(x, block.start + p);
      const int32_t *centre = tap_at(x, point, 1, 1, packed);
      UNROLLED for (int n = 0; n < 8; n++) {
        const int32_t *neighbour = tap_at(x, point, (n + n / 4) / 3, (n + n / 4) % 3, centre);
        for (size k = 0; k < c; k += LANES) {
          ints a = load(neighbour + k, c - k);
          ints b = load(centre + k, c - k);
          store(packed + (p * 8 + n) * c + k, c - k, x->type == INT32 ? add(a, -b) : (ints)((floats)a - (floats)b));
        }
      }
    }
    write_block(out, block, packed);
  }
}
