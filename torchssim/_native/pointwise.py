"""The C form of each operation that works entry by entry, with torch's treatment of infinities and NaNs.

The operands of a template are the operator's arguments, in the order of its schema.
"""

import torch

C_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int64: "int64_t",
    torch.int32: "int32_t",
    torch.int16: "int16_t",
    torch.int8: "int8_t",
    torch.uint8: "uint8_t",
    torch.bool: "int32_t",  # a mask as wide as a float vectorises beside it
}

_LIBM = (
    "exp exp2 expm1 log log2 log10 log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "erf erfc lgamma"
)
MAXIMUM = "({0} > {1}) | ({0} != {0}) ? {0} : {1}"
MINIMUM = "({0} < {1}) | ({0} != {0}) ? {0} : {1}"
LOGADDEXP = "({0} > {1} ? {0} : {1}) + log1p{f}(exp{f}({0} == {1} ? 0 : -fabs{f}({0} - {1})))"

ARITHMETIC = {name: name + "{f}({0})" for name in _LIBM.split()} | {
    "clone": "{0}",
    "_to_copy": "{0}",
    "copy": "{1}",
    "fill": "{1}",
    "zero": "0",
    "add": "{0} + {2} * {1}",
    "sub": "{0} - {2} * {1}",
    "rsub": "{1} - {2} * {0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "{0} <= 0 ? 0 - {0} : {0}",
    "sign": "({0} > 0) - ({0} < 0)",
    "sgn": "({0} > 0) - ({0} < 0)",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / sqrt{f}({0})",
    "pow": "pow{f}({0}, {1})",
    "atan2": "atan2{f}({0}, {1})",
    "hypot": "hypot{f}({0}, {1})",
    "copysign": "copysign{f}({0}, {1})",
    "floor": "floor{f}({0})",
    "ceil": "ceil{f}({0})",
    "trunc": "trunc{f}({0})",
    "round": "nearbyint{f}({0})",
    "remainder": "modulo({0}, {1})",
    "floor_divide": "quotient({0}, {1})",
    "maximum": MAXIMUM,
    "minimum": MINIMUM,
    "clamp_min": MAXIMUM,
    "clamp_max": MINIMUM,
    "relu": "{0} < 0 ? 0 : {0}",
    "addcmul": "{0} + {3} * {1} * {2}",
    "addcdiv": "{0} + {3} * {1} / {2}",
    "lerp": "2 * fabs{f}({2}) < 1 ? {0} + {2} * ({1} - {0}) : {1} - ({1} - {0}) * (1 - {2})",
    "where": "{0} ? {1} : {2}",
    "masked_fill": "{1} ? {2} : {0}",
    "sigmoid": "1 / (1 + exp{f}(-{0}))",
    "softplus": "{0} * {1} > {2} ? {0} : log1p{f}(exp{f}({0} * {1})) / {1}",
    "log_sigmoid_forward": "({0} < 0 ? {0} : 0) - log1p{f}(exp{f}(-fabs{f}({0})))",
    "logaddexp": LOGADDEXP,
    "xlogy": "({0} == 0) & ({1} == {1}) ? 0 : {0} * log{f}({1})",
    "special_xlog1py": "({0} == 0) & ({1} == {1}) ? 0 : {0} * log1p{f}({1})",
    "digamma": "digamma({0})",
    "special_erfcx": "erfcx({0})",
    "erfinv": "copysign(erf_root(fabs({0}), 1 - fabs({0})), {0})",
    "special_ndtri": "copysign(sqrt(2) * erf_root(fabs(2. * {0} - 1), 2 * fmin({0}, 1. - {0})), {0} - 0.5)",
    "sigmoid_backward": "{0} * (1 - {1}) * {1}",
    "tanh_backward": "{0} * (1 - {1} * {1})",
    "threshold_backward": "{1} <= {2} ? 0 : {0}",
    "softplus_backward": "{1} * {2} > {3} ? {0} : {0} / (1 + exp{f}(-{1} * {2}))",
    "log_sigmoid_backward": "{0} / (1 + exp{f}({1}))",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "bitwise_xor": "{0} ^ {1}",
}
"""Their operands take the type of the result, but for the masks of :data:`MASKS`."""
MASKS = {"where": 0, "masked_fill": 1}
WITHOUT_ALPHA = {"add": "{0} + {1}", "sub": "{0} - {1}", "rsub": "{1} - {0}"}
POWERS = {
    0: "1",
    1: "{0}",
    2: "{0} * {0}",
    3: "{0} * {0} * {0}",
    0.5: "sqrt{f}({0})",
    -0.5: "1 / sqrt{f}({0})",
    -1: "1 / {0}",
    -2: "1 / ({0} * {0})",
}

COMPARISONS = {
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
}
"""Their operands take a common type."""

PREDICATES = {
    "isnan": "{0} != {0}",
    "isinf": "({0} == INFINITY) | ({0} == -INFINITY)",
    "isposinf": "{0} == INFINITY",
    "isneginf": "{0} == -INFINITY",
    "logical_not": "{0} == 0",
    "logical_and": "({0} != 0) & ({1} != 0)",
    "logical_or": "({0} != 0) | ({1} != 0)",
    "logical_xor": "({0} != 0) ^ ({1} != 0)",
}
"""Their operands keep their types."""

REDUCTIONS = {
    "sum": "{0} + {1}",
    "prod": "{0} * {1}",
    "amax": MAXIMUM,
    "amin": MINIMUM,
    "any": "{0} | {1}",
    "all": "{0} & {1}",
}
SCANS = {"cumsum": "{0} + {1}", "cumprod": "{0} * {1}", "_logcumsumexp": LOGADDEXP, "logcumsumexp": LOGADDEXP}

PRELUDE = r"""
#include <math.h>
#include <stdint.h>

/* glibc has vector forms of these, but declares them only under -ffast-math. */
#if defined(USE_LIBMVEC) && defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTOR(name) \
    __attribute__((simd("notinbranch"))) float name##f(float); \
    __attribute__((simd("notinbranch"))) double name(double);
VECTOR(exp) VECTOR(log)
#if __GLIBC_PREREQ(2, 35)
VECTOR(log1p) VECTOR(expm1) VECTOR(tanh) VECTOR(erf) VECTOR(erfc)
#endif
#endif

static inline int64_t wrapped(int64_t index, int64_t size) {
    index += index < 0 ? size : 0;
    return index < 0 ? 0 : index < size ? index : size - 1;
}

static inline double modulo(double a, double b) {
    double rest = fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

static inline double quotient(double a, double b) {
    return b == 0 ? a / b : nearbyint((a - modulo(a, b)) / b);
}

/* Reflection, the recurrence up to 10, and then the asymptotic series (Abramowitz and Stegun, 6.3). */
static inline double digamma(double x) {
    const double pi = 3.14159265358979323846;
    double shift = 0;
    if (x == 0) return copysign(INFINITY, -x);
    if (x < 0) {
        if (x == floor(x)) return NAN;
        shift = -pi / tan(pi * (x - floor(x)));
        x = 1 - x;
    }
    for (; x < 10; x += 1) shift -= 1 / x;
    double z = 1 / (x * x);
    double tail = 1. / 240 - z * (1. / 132 - z * (691. / 32760 - z / 12));
    return shift + log(x) - 0.5 / x - z * (1. / 12 - z * (1. / 120 - z * (1. / 252 - z * tail)));
}

/* The series (Abramowitz and Stegun, 7.1.23) takes over before erfc underflows. */
static inline double erfcx(double x) {
    if (!(x > 25)) return exp(x * x) * erfc(x);
    double z = 0.5 / (x * x);
    return 0.56418958354775628695 / x * (1 - z * (1 - 3 * z * (1 - 5 * z * (1 - 7 * z * (1 - 9 * z)))));
}

/* The x at which erf is `inside` and erfc is `outside`: Winitzki's approximation, and then Halley's method. */
static inline double erf_root(double inside, double outside) {
    if (!(outside > 0)) return outside == 0 ? INFINITY : NAN;
    double spread = log(outside * (1 + inside));
    double middle = 4.33 + spread / 2;
    double x = sqrt(fmax(sqrt(middle * middle - spread / 0.147) - middle, 0));
    for (int round = 0; round < 5; round++) {
        double miss = inside < 0.5 ? erf(x) - inside : outside - erfc(x);
        double step = 0.88622692545275801365 * miss / exp(-x * x);
        x -= step / (1 + x * step);
    }
    return x;
}
"""
