// How Python calls a kernel. A kernel's first lines take its arguments, and so declare their types and sizes:
//
//   KERNEL(negate) {
//     size n = next_length(call);
//     const float *x = input(call, FLOAT32, n);
//     float *out = output(call, FLOAT32, n);
//     if (!begin(call, n, n / 4)) return;
//     for (size i = call->first; i < call->last; i++) out[i] = -x[i];
//   }
//
// `check` runs a kernel as far as `begin`, and tells Python whether the arguments fit and what the call needs.

// Each argument is a row of int64. `View` in views.py explains the fields, which come in the same order.
typedef struct {
  size length, pitch, count, window, stride, start;
} Axis;

typedef struct {
  size type, is_writable, value;  // the value is a number, or the address of the first element
  size operation, links;          // see links.h
  size channels;
  Axis down, across;
  size half;
} Tensor;

enum { NUMBER, UINT8 = 'u' * 16 + 1, INT32 = 'i' * 16 + 4, INT64 = 'i' * 16 + 8 };
enum { FLOAT32 = 'f' * 16 + 4, FLOAT64 = 'f' * 16 + 8 };
enum { WHOLE = -1 };  // as a `half`

typedef struct {
  size misfit, items, nanoseconds, scratch_bytes;  // the misfit is the place of a bad argument, from 1
} Needs;

typedef struct {
  const Tensor *arguments;
  size count, taken;
  char *scratch;     // or null, while the call is only checked
  size first, last;  // this thread's items
  Needs needs;
  size result;
} Call;

typedef void Kernel(Call *call);
#define KERNEL(name) EXPORT void name(Call *call)

EXPORT void check(Kernel *kernel, const Tensor *arguments, size count, Needs *needs) {
  Call call = {arguments, count};
  kernel(&call);
  *needs = call.needs;
}

EXPORT size run(Kernel *kernel, const Tensor *arguments, size count, char *scratch, size first, size last) {
  Call call = {arguments, count, 0, scratch, first, last};
  kernel(&call);
  return call.result;
}

// Blames the argument that was taken last, unless the condition holds.
static void require(Call *call, int condition) {
  if (!condition && !call->needs.misfit) call->needs.misfit = call->taken;
}

// Returns whether to go on and work. Threads share the `items`, if the estimate of the time makes that worthwhile.
static int begin(Call *call, size items, size nanoseconds) {
  require(call, call->taken == call->count);
  call->needs.items = items;
  call->needs.nanoseconds = nanoseconds;
  return call->scratch && !call->needs.misfit;
}

static const Tensor *peek(const Call *call) {
  static const Tensor missing = {.type = -1};
  return call->taken < call->count ? call->arguments + call->taken : &missing;
}

static const Tensor *take(Call *call, size type) {
  const Tensor *argument = peek(call);
  call->taken++;
  require(call, argument->type == type);
  return argument;
}

static size number(Call *call) { return take(call, NUMBER)->value; }
static size next_length(const Call *call) { return peek(call)->channels; }

// A flat array of exactly n elements.
static const void *input(Call *call, size type, size n) {
  const Tensor *array = take(call, type);
  require(call, array->channels == n && array->down.length == 1 && array->across.length == 1);
  return (const void *)(intptr_t)array->value;
}

static void *output(Call *call, size type, size n) {
  size is_writable = peek(call)->is_writable;
  const void *array = input(call, type, n);
  require(call, is_writable);
  return (void *)array;
}

#ifndef GUARD
#define GUARD(start, bytes)  // under AddressSanitizer, this forbids access
#endif

// Returns memory of this thread's own, on a cache line. The line after it is left free.
static void *scratch(Call *call, size bytes) {
  char *start = call->scratch ? call->scratch + call->needs.scratch_bytes : 0;
  call->needs.scratch_bytes += round_up(bytes, 64) + 64;
  if (start) GUARD(start + bytes, 64);
  return start;
}
#define SCRATCH(type, n) ((type *)scratch(call, sizeof(type) * (n)))
