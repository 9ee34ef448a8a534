// Elementwise ops. A tensor carries them as links, which a kernel applies as it reads or writes that tensor, while
// the numbers are in the cache. Each link is one more argument after the tensor: an operation and its operand.

// Each operation's name, and its formula in the number so far, a, and the operand, b. Python reads the names from here.
#define FLOAT_LINKS(LINK)                               \
  LINK(add, a + b)                                      \
  LINK(sub, a - b)                                      \
  LINK(reversed_sub, b - a)                             \
  LINK(mul, a * b)                                      \
  LINK(div, a / b)                                      \
  LINK(reversed_div, b / a)                             \
  LINK(max, blend_floats((a > b) | (a != a), a, b))     \
  LINK(neg, -a)                                         \
  LINK(square, a * a)                                   \
  LINK(sqrt, sqrt_floats(a))                            \
  LINK(rsqrt, 1 / sqrt_floats(a))                       \
  LINK(exp, float_exp(a))                               \
  LINK(tanh, float_tanh(a))                             \
  LINK(logistic, quick_logistic(a))                     \
  LINK(gelu, quick_gelu(a))                             \
  LINK(log_magnitude, float_log(1 + abs_floats(a)))     \
  LINK(signed_log, (ints)float_log(1 + abs_floats(a)) | ((ints)a & INT32_MIN))

#define EXACT_LINKS(LINK)                                                      \
  LINK(add, add(a, b))                                                         \
  LINK(sub, add(a, -b))                                                        \
  LINK(reversed_sub, add(b, -a))                                               \
  LINK(neg, -a)                                                                \
  LINK(gelu, max_ints(a, splat(0)) - look_up_magnitude(GELU_TABLE, a))         \
  LINK(half_tanh, with_sign_of(a, look_up_magnitude(HALF_TANH_TABLE, a)))      \
  LINK(bounded_exp, exact_exp(a))                                              \
  LINK(log_magnitude, exact_log_magnitude(a))                                  \
  LINK(signed_log, with_sign_of(a, exact_log_magnitude(a)))

#define FLOAT_NAME(name, formula) " float_" #name
#define EXACT_NAME(name, formula) " exact_" #name
EXPORT const char *operations(void) { return "copy" FLOAT_LINKS(FLOAT_NAME) EXACT_LINKS(EXACT_NAME); }

#define FLOAT_NUMBER(name, formula) FLOAT_##name,
#define EXACT_NUMBER(name, formula) EXACT_##name,
enum { COPY, FLOAT_LINKS(FLOAT_NUMBER) EXACT_LINKS(EXACT_NUMBER) };

#define LOOP(type, formula)                                                \
  for (size i = 0; i < n; i += LANES) {                                    \
    type a = (type)load(x + i, n - i);                                     \
    type b = (type)(operand ? load(operand + i, n - i) : splat(constant)); \
    store(x + i, n - i, (ints)(formula));                                  \
  }                                                                        \
  break;
#define FLOAT_CASE(name, formula) case FLOAT_##name: LOOP(floats, formula)
#define EXACT_CASE(name, formula) case EXACT_##name: LOOP(ints, formula)

// Applies an operation to n numbers in place. Without an `operand`, b has the bits of `constant`.
static void apply(size operation, int32_t *x, size n, const int32_t *operand, int32_t constant) {
  switch (operation) {
    FLOAT_LINKS(FLOAT_CASE)
    EXACT_LINKS(EXACT_CASE)
  }
}
