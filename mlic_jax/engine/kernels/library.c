// The whole library, which is built once for each instruction set. It calls no other, not even the C library.
#ifdef _WIN32
#define EXPORT __declspec(dllexport)
int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#include "vector.h"
#include "exact.h"
#include "floats.h"
#include "call.h"
#include "links.h"
#include "blocks.h"
#include "products.h"

#include "cpu.c"
#include "elementwise.c"
#include "exact_weights.c"
#include "exact_conv.c"
#include "exact_layers.c"
#include "exact_attention.c"
#include "float_conv.c"
#include "range_coder.c"
#include "trellis.c"
#include "series.c"
#include "rounded_products.c"
