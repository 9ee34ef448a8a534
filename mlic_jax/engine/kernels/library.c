// The whole library, which is built once for each instruction set. It calls no other, not even the C library.
//
// Python reads the prototypes below (see __init__.py), and acts on these marks:
//   OF(n)       an array of just n elements. A call with any other size or type is refused
//   SCRATCH(n)  an array of n elements that Python allocates for each call
//   RANGE(n)    the items from `first` to before `last`, out of n. Python shares them among its threads
#define OF(n)
#define SCRATCH(n)
#define RANGE(n) size first, size last
#ifdef _WIN32
#define KERNEL __declspec(dllexport)
int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
#else
#define KERNEL __attribute__((visibility("default")))
#endif

#include "vector.h"
#include "products.h"
#include "exact.h"
#include "floats.h"

#include "cpu.c"
#include "exact_weights.c"
#include "exact_conv.c"
#include "exact_layers.c"
#include "exact_attention.c"
#include "float_layers.c"
#include "float_conv.c"
#include "moves.c"
#include "range_coder.c"
#include "trellis.c"
#include "series.c"
#include "rounded_products.c"
