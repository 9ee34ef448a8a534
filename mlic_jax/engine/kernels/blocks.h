// Kernels see a tensor as a matrix, with a row for each position and a column for each channel of its window. They work
// on a block of it at a time, which is packed row by row. Only this file finds addresses. It stays within a tensor's
// lengths, and `View.fields` in views.py has checked that those lie within its memory.

typedef struct {
  size start, count, column, width;
  size gap;  // numbers that are left alone after each packed row
} Block;

typedef struct {
  size y, x;
} Point;

INLINE size columns_of(const Tensor *t) { return t->down.window * t->across.window * t->channels; }

INLINE size positions_of(const Tensor *t) {
  size all = t->down.count * t->across.count;
  return t->half == WHOLE ? all : (all + 1 - t->half) / 2;
}

// Positions are numbered row by row. A half has those where y + x has its parity.
INLINE Point locate(const Tensor *t, size position) {
  size width = t->across.count;
  size index = t->half == WHOLE ? position : 2 * position + (width & t->half);
  Point point = {index / width, index % width};
  if (t->half != WHOLE) point.x += (point.y + point.x + t->half) & 1;
  return point;
}

// Returns the channels at a place in the tensor's memory, or `outside` if there is no such place.
INLINE const void *channels_at(const Tensor *t, size y, size x, const void *outside) {
  if (y < 0 || y >= t->down.length || x < 0 || x >= t->across.length) return outside;
  return (const int32_t *)(intptr_t)t->value + y * t->down.pitch + x * t->across.pitch;
}

// Takes a tensor with its links. Their operands must be matrices of its shape.
static const Tensor *input_tensor(Call *call, size type) {
  const Tensor *t = take(call, type);
  for (size i = 0; i < t->links; i++) {
    if (peek(call)->type == NUMBER) {
      number(call);
    } else {
      const Tensor *operand = take(call, type);
      require(call, positions_of(operand) == positions_of(t) && columns_of(operand) == columns_of(t));
    }
  }
  return t;
}

static const Tensor *output_tensor(Call *call, size type, size positions) {
  const Tensor *t = input_tensor(call, type);
  require(call, t->is_writable && positions_of(t) == positions);
  return t;
}

// Takes a tensor whose windows a kernel reads where they lie, so it has no links. They are squares of `side`.
static const Tensor *input_windows(Call *call, size type, size side) {
  const Tensor *t = take(call, type);
  require(call, t->down.window == side && t->across.window == side && t->down.stride == 1 && t->across.stride == 1);
  require(call, t->half == WHOLE && !t->links);
  return t;
}

// The channels in row i and column j of a position's window.
INLINE const void *tap_at(const Tensor *t, Point point, size i, size j, const void *outside) {
  return channels_at(t, t->down.start + point.y + i, t->across.start + point.x + j, outside);
}

INLINE void copy(int32_t *to, const int32_t *from, size n) {
  size whole = n & -LANES;
  for (size i = 0; i < whole; i += LANES) *(ints *)(to + i) = *(const ints *)(from + i);
  if (n == 3) UNROLLED for (int i = 0; i < 3; i++) to[i] = from[i];  // a pixel, for which a masked vector is slow
  else if (whole < n) store(to + whole, n % LANES, load(from + whole, n % LANES));
}

INLINE void fill(int32_t *to, size n, int32_t value) {
  for (size i = 0; i < n; i += LANES) store(to + i, n - i, splat(value));
}

// Cache lines that a kernel will soon need. It asks for one at each step of its products, so it never waits for memory.
#define MOST_LINES 8192
typedef struct {
  const void **list;
  size count, fetched;
} Lines;

INLINE void list_run(Lines *lines, const int32_t *start, size n) {
  const void **list = lines->list + lines->count;
  size count = min((n + 15) >> 4, MOST_LINES - lines->count);
  lines->count += count;
  for (size i = 0; i < count; i++) list[i] = start + 16 * i;
}

enum { STORE = -1, LIST = -2 };

// Copies n numbers into a block, or stores them from it, or lists their lines, or applies an operation with them.
INLINE void transfer_run(size operation, int32_t *packed, int32_t *stored, size n, Lines *lines) {
  if (operation == COPY) copy(packed, stored, n);
  else if (operation == STORE) copy(stored, packed, n);
  else if (operation == LIST) list_run(lines, stored, n);
  else apply(operation, packed, n, stored, 0);
}

// `transfer`, for positions within one row. A run is as many of a window's columns as lie together in memory.
INLINE void transfer_row(size operation, const Tensor *t, Point first, Block block, int32_t *packed, Lines *lines) {
  size c = t->channels;
  size stride = t->across.stride * (t->half == WHOLE ? 1 : 2);
  size step = stride * t->across.pitch;
  size pitch = block.width + block.gap;
  size longest = t->across.pitch == c ? t->across.window * c : c;
  for (size done = 0, run; done < block.width; done += run) {
    size tap = (block.column + done) / c;
    size channel = (block.column + done) % c;
    size x = t->across.start + first.x * t->across.stride + tap % t->across.window;
    size y = t->down.start + first.y * t->down.stride + tap / t->across.window;
    int32_t *row = (int32_t *)channels_at(t, y, 0, 0);
    size offset = x * t->across.pitch + channel;
    size before = -x * c - channel;                               // numbers of the first run that lie before the row
    size until = row ? (t->across.length - x) * c - channel : 0;  // and those that lie before its end
    run = min(longest - (block.column + done) % longest, block.width - done);
    int is_inside = before <= 0 && until - (block.count - 1) * stride * c >= run;
    if (is_inside && run == step && run == pitch) {
      transfer_run(operation, packed, row + offset, block.count * run, lines);
    } else if (is_inside) {
      for (size i = 0; i < block.count; i++)
        transfer_run(operation, packed + i * pitch + done, row + offset + i * step, run, lines);
    } else {
      for (size i = 0; i < block.count; i++) {
        int32_t *to = packed + i * pitch + done;
        size start = max(before - i * stride * c, 0);
        size stop = min(until - i * stride * c, run);
        if (operation == COPY && stop - start < run) fill(to, run, 0);
        if (start < stop) transfer_run(operation, to + start, row + (offset + i * step + start), stop - start, lines);
      }
    }
  }
}

// Between a block of a tensor and its packed form. What lies outside the tensor is copied as zeros, and is not stored.
INLINE void transfer(size operation, const Tensor *t, Block block, int32_t *packed, Lines *lines) {
  for (Block row = block; row.start < block.start + block.count; row.start += row.count) {
    Point first = locate(t, row.start);
    size left = t->half == WHOLE ? t->across.count - first.x : ceil_div(t->across.count - first.x, 2);
    row.count = min(left, block.start + block.count - row.start);
    transfer_row(operation, t, first, row, packed + (row.start - block.start) * (block.width + block.gap), lines);
  }
}

// Lists the lines of a block, and of its links' operands.
static void list_lines(const Tensor *t, Block block, Lines *lines) {
  for (const Tensor *each = t; each <= t + t->links; each++)
    if (each->type != NUMBER) transfer(LIST, each, block, (int32_t *)lines->list, lines);
}

static void apply_links(const Tensor *t, Block block, int32_t *packed) {
  for (const Tensor *link = t + 1; link <= t + t->links; link++) {
    if (link->type != NUMBER) {
      transfer(link->operation, link, block, packed, 0);
    } else if (!block.gap) {
      apply(link->operation, packed, block.count * block.width, 0, link->value);
    } else {
      for (size i = 0; i < block.count; i++)
        apply(link->operation, packed + i * (block.width + block.gap), block.width, 0, link->value);
    }
  }
}

static void read_block(const Tensor *t, Block block, void *packed) {
  transfer(COPY, t, block, packed, 0);
  apply_links(t, block, packed);
}

// Tensors that a convolution reads side by side, so that their concatenation is never stored.
typedef struct {
  const Tensor *first, *end;
  size columns;
} Parts;

// Takes their count, and then each of them.
static Parts input_parts(Call *call, size type) {
  size count = number(call);
  require(call, count > 0 && count < call->count);
  Parts parts = {peek(call)};
  for (size i = 0; i < count && !call->needs.misfit; i++) {
    const Tensor *t = input_tensor(call, type);
    require(call, positions_of(t) == positions_of(parts.first) && (count == 1 || columns_of(t) == t->channels));
    parts.columns += columns_of(t);
    parts.end = t + 1 + t->links;
  }
  return parts;
}

// Reads as `read_block` does. If there are several parts, the block has all their columns.
static void read_parts(Parts parts, Block block, int32_t *packed) {
  for (const Tensor *t = parts.first; t < parts.end; t += 1 + t->links) {
    size width = min(columns_of(t), block.width);
    read_block(t, (Block){block.start, block.count, block.column, width, block.width - width}, packed);
    packed += width;
  }
}

// This changes `packed`.
static void write_block(const Tensor *t, Block block, void *packed) {
  apply_links(t, block, packed);
  transfer(STORE, t, block, packed, 0);
}

// Returns all the columns of the `index`th group of so many positions.
INLINE Block group_of(const Tensor *t, size index, size positions) {
  return (Block){index * positions, min(positions, positions_of(t) - index * positions), 0, columns_of(t)};
}

// Reads a block with a position in each lane, and so a vector for each column. Lanes past the block's end get zeros.
static void read_lanes(const Tensor *t, Block block, int32_t *packed, ints *vectors) {
  read_block(t, block, packed);
  fill(packed + block.count * block.width, (LANES - block.count) * block.width, 0);
  for (size k = 0; k < block.width; k++)
    UNROLLED for (int i = 0; i < LANES; i++) vectors[k][i] = packed[i * block.width + k];
}

static void write_lanes(const Tensor *t, Block block, int32_t *packed, const ints *vectors) {
  for (size k = 0; k < block.width; k++)
    UNROLLED for (int i = 0; i < LANES; i++) packed[i * block.width + k] = vectors[k][i];
  write_block(t, block, packed);
}
