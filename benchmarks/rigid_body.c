/* The rigid body's ladder with the isospectral midpoint rule, as an expert would write it for AVX2 or AVX-512.

   Samples fill the lanes of REGISTERS vectors, whose chains of operations overlap. Normals come from xoshiro256+
   and Box-Muller in full double precision. Each step opens with the unchecked Gauss-Seidel updates that the package
   uses too, and then iterates until no entry changes by more than the tolerance. */

#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifndef REGISTERS
#define REGISTERS 4
#endif
#ifdef __AVX512F__
#define WIDTH 8
#define VECTOR(name) _mm512_##name##_pd
#define BY_SIGN(a, b, sign) _mm512_mask_blend_pd(_mm512_movepi64_mask((__m512i)(sign)), a, b)
#define ALL_WITHIN(a, limit) (_mm512_cmp_pd_mask(a, limit, _CMP_LE_OQ) == 255)
#else
#define WIDTH 4
#define VECTOR(name) _mm256_##name##_pd
#define BY_SIGN(a, b, sign) _mm256_blendv_pd(a, b, sign)
#define ALL_WITHIN(a, limit) (_mm256_movemask_pd(_mm256_cmp_pd(a, limit, _CMP_LE_OQ)) == 15)
#endif
#define LANES (WIDTH * REGISTERS)
#define CHUNK 64 /* steps whose noise is drawn together */
#define MOST_LEVELS 32
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
#define INLINE static inline __attribute__((always_inline))

typedef double real __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t word __attribute__((vector_size(8 * WIDTH)));
typedef struct { real at[3][REGISTERS]; } Vector;
typedef struct { word a, b, c, d; } Generator;
typedef struct { double inertia[3], initial[3], noise, t_end, tolerance, clipping; } Problem;
typedef struct { Vector x, dW; long fine_steps, taken; double h, reach; } Level;

INLINE real all(double value) { return VECTOR(set1)(value); }
INLINE real magnitude(real x) { return VECTOR(andnot)(all(-0.0), x); }

INLINE word next(Generator *g) {
    word result = g->a + g->d, shifted = g->b << 17;
    g->c ^= g->a, g->d ^= g->b, g->b ^= g->c, g->a ^= g->d, g->c ^= shifted;
    g->d = g->d << 45 | g->d >> 19;
    return result;
}

INLINE real one_to_two(word bits) { return (real)(bits >> 12 | 0x3ff0000000000000); }

INLINE real logarithm(real u) {
    word exponent = ((word)u + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52;
    real m = (real)((word)u - ((exponent - 1023) << 52)); /* between the roots of 1/2 and 2 */
    real s = (m - 1) / (m + 1), q = s * s, q2 = q * q, q4 = q2 * q2;
    real low = (2 + 2. / 3 * q) + q2 * (2. / 5 + 2. / 7 * q), middle = (2. / 9 + 2. / 11 * q) + q2 * (2. / 13 + 2. / 15 * q);
    real power = (real)(exponent | 0x4330000000000000) - (0x1p52 + 1023);
    return power * M_LN2 + s * (low + q4 * (middle + q4 * (2. / 17 + 2. / 19 * q)));
}

/* An even `count` of normals with this variance. In passes, since one long chain would not overlap the next. */
static void draw(Generator *state, real *restrict out, int count, double variance) {
    Generator g = *state;
    for (int k = 0; k < count; k += 2) {
        out[k] = 2 - one_to_two(next(&g));
        out[k + 1] = (real)next(&g);
    }
    *state = g;
    for (int k = 0; k < count; k += 2) out[k] = -2 * variance * logarithm(out[k]);
    for (int k = 0; k < count; k += 2) {
        word bits = (word)out[k + 1];
        real radius = VECTOR(sqrt)(out[k]), x = one_to_two(bits) * M_PI_2 - 1.5 * M_PI_2, q = x * x, q2 = q * q;
        real sine = x * ((1 - q * (1. / 6)) + q2 * ((1. / 120 - q * (1. / 5040)) + q2 * ((1. / 362880 - q * (1. / 39916800))
                    + q2 * (1. / 6227020800 - q * (1. / 1307674368000)))));
        real cosine = VECTOR(sqrt)(1 - sine * sine);
        /* Two more bits take this quarter of the circle to any of the four. */
        cosine = (real)((word)cosine ^ (bits >> 11 << 63));
        real swap = (real)(bits << 53);
        out[k] = radius * BY_SIGN(sine, cosine, swap);
        out[k + 1] = radius * BY_SIGN(cosine, sine, swap);
    }
}

/* So many steps of length dt. Returns whether all have converged. With p = rate y, (p x y)[k] is turn[k] times the
   other two components of y. */
static int advance(const Problem *problem, Level *level, const Vector *dW, long steps, double dt) {
    const real bound = all(level->reach * sqrt(dt)), noise = all(-0.5 * problem->noise);
    real drift[3];
    EACH(k, 3) drift[k] = all(-0.5 * dt / problem->inertia[k]);
    Vector x = level->x, y, rate, turn;
    for (long n = 0; n < steps; n++) {
        EACH(k, 3) EACH(r, REGISTERS)
            rate.at[k][r] = drift[k] + noise * VECTOR(max)(VECTOR(min)(dW[n].at[k][r], bound), -bound);
        EACH(k, 3) EACH(r, REGISTERS) turn.at[k][r] = rate.at[(k + 1) % 3][r] - rate.at[(k + 2) % 3][r];
        y = x;
        EACH(half, 2) {
            Vector base;
            EACH(r, REGISTERS) {
                real p[3], along = all(-0.0);
                EACH(k, 3) p[k] = rate.at[k][r] * y.at[k][r], along += p[k] * y.at[k][r];
                EACH(k, 3) base.at[k][r] = x.at[k][r] - along * p[k];
            }
            EACH(update, 5) EACH(r, REGISTERS) {
                int k = (5 * half + update) % 3;
                y.at[k][r] = base.at[k][r] + turn.at[k][r] * y.at[(k + 1) % 3][r] * y.at[(k + 2) % 3][r];
            }
        }
        for (int iteration = 0;; iteration++) {
            real change = all(0);
            EACH(r, REGISTERS) {
                real p[3], z[3], along = all(-0.0);
                EACH(k, 3) z[k] = y.at[k][r], p[k] = rate.at[k][r] * z[k], along += p[k] * z[k];
                EACH(k, 3) y.at[k][r] = (x.at[k][r] - along * p[k]) + turn.at[k][r] * z[(k + 1) % 3] * z[(k + 2) % 3];
                real most = VECTOR(max)(magnitude(y.at[0][r] - z[0]), magnitude(y.at[1][r] - z[1]));
                change = VECTOR(max)(change, VECTOR(max)(most, magnitude(y.at[2][r] - z[2])));
            }
            if (ALL_WITHIN(change, all(problem->tolerance))) break;
            if (iteration == 100) return 0;
        }
        EACH(k, 3) EACH(r, REGISTERS) x.at[k][r] += (turn.at[k][r] * y.at[(k + 1) % 3][r]) * (2 * y.at[(k + 2) % 3][r]);
    }
    level->x = x, level->taken += steps;
    return 1;
}

INLINE void add(Vector *total, const Vector *part) { EACH(k, 3) EACH(r, REGISTERS) total->at[k][r] += part->at[k][r]; }

/* The sum of a finer level's increments goes to this one, which steps once it has all of its own. */
static int hand_down(const Problem *problem, Level *levels, int which, Vector dW, long done, long total) {
    for (Level *level = levels + which; level >= levels; level--) {
        add(&level->dW, &dW);
        if (done & (level->fine_steps - 1) && done < total) break;
        dW = level->dW, level->dW = (Vector){0};
        if (!advance(problem, level, &dW, 1, fmin(level->h, problem->t_end - level->taken * level->h))) return 0;
    }
    return 1;
}

static double observable(const Vector *x, int lane) {
    double total = 0;
    EACH(k, 3) total += sin(2 * M_PI * x->at[k][lane / WIDTH][lane % WIDTH]);
    return total;
}

/* Levels k have steps of 2^-k, and the last is the reference. sums[rung] gains the squared distance from it at
   t_end, the difference of the observable, and the square of each. Returns the steps taken, or -1. */
long ladder(const Problem *problem, const long *numbers, long count, long samples, uint64_t seed, double (*sums)[4]) {
    Generator generator;
    uint64_t start[4 * WIDTH];
    for (int k = 0; k < 4 * WIDTH; k++) { /* by splitmix64 */
        uint64_t z = seed += 0x9e3779b97f4a7c15;
        z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9, z = (z ^ z >> 27) * 0x94d049bb133111eb;
        start[k] = z ^ z >> 31;
    }
    memcpy(&generator, start, sizeof start);
    Level levels[MOST_LEVELS], *reference = levels + count - 1;
    Vector dW[CHUNK];
    long steps = 0;
    for (long sample = 0; sample < samples; sample += LANES) {
        for (int j = 0; j < count; j++) {
            double h = ldexp(1, -numbers[j]), reach = sqrt(-2 * problem->clipping * log(h));
            levels[j] = (Level){.fine_steps = 1L << (numbers[count - 1] - numbers[j]), .h = h, .reach = reach};
            EACH(k, 3) EACH(r, REGISTERS) levels[j].x.at[k][r] = all(problem->initial[k]);
        }
        long full = problem->t_end / reference->h, total = ceil(problem->t_end / reference->h);
        Vector sum = {0};
        for (long done = 0; done < total;) {
            long some = done == full ? 1 : full - done < CHUNK ? full - done : CHUNK;
            double dt = done == full ? problem->t_end - full * reference->h : reference->h;
            draw(&generator, (real *)dW, some * 3 * REGISTERS, dt);
            if (!advance(problem, reference, dW, some, dt)) return -1;
            for (long n = 0; n < some; n++) {
                add(&sum, dW + n);
                if (++done & (reference[-1].fine_steps - 1) && done < total) continue;
                if (!hand_down(problem, levels, count - 2, sum, done, total)) return -1;
                sum = (Vector){0};
            }
        }
        for (int lane = 0; lane < LANES; lane++) {
            double known = observable(&reference->x, lane);
            for (int j = 0; j < count - 1; j++) {
                double gap = 0, difference = observable(&levels[j].x, lane) - known;
                EACH(k, 3) gap += pow((levels[j].x.at[k][lane / WIDTH] - reference->x.at[k][lane / WIDTH])[lane % WIDTH], 2);
                sums[j][0] += gap, sums[j][1] += difference, sums[j][2] += gap * gap, sums[j][3] += difference * difference;
            }
        }
        for (int j = 0; j < count; j++) steps += LANES * levels[j].taken;
    }
    return steps;
}
