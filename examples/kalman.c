/* A Kalman filter that speaks the protocol of `gibbsfield verify --command`.
 *
 *     cc -O2 -o kalman kalman.c
 *     gibbsfield verify --command ./kalman
 *
 * To check a filter of your own, keep main and put it in place of predict and update.
 * Matrices are row-major. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static double *zeros(int count) { return calloc(count + 1, sizeof(double)); }

/* out += a b', where a is rows x inner and b is columns x inner. */
static void add_product(double *out, const double *a, const double *b, int rows, int inner,
                        int columns) {
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++)
            for (int k = 0; k < inner; k++)
                out[i * columns + j] += a[i * inner + k] * b[j * inner + k];
}

static void predict(int n, double *x, double *P, const double *A, const double *Q) {
    double *moved = zeros(n), *AP = zeros(n * n);
    add_product(moved, A, x, n, n, 1);
    add_product(AP, A, P, n, n, n);
    memcpy(x, moved, n * sizeof *x);
    memcpy(P, Q, n * n * sizeof *P);
    add_product(P, AP, A, n, n, n);
    free(moved), free(AP);
}

/* Condition on one measurement after another, and the later ones with the state. */
static void update(int n, int m, double *x, double *P, const double *C, const double *R,
                   const double *y) {
    double *expected = zeros(m), *CP = zeros(m * n), *S = zeros(m * m);
    add_product(expected, C, x, m, n, 1);
    add_product(CP, C, P, m, n, n);
    memcpy(S, R, m * m * sizeof *S);
    add_product(S, CP, C, m, n, m);
    for (int k = 0; k < m; k++) {
        const double *cross = CP + k * n, variance = S[k * m + k], surprise = y[k] - expected[k];
        for (int i = 0; i < n; i++) {
            x[i] += cross[i] / variance * surprise;
            for (int j = 0; j < n; j++) P[i * n + j] -= cross[i] * cross[j] / variance;
        }
        for (int i = k + 1; i < m; i++) {
            double gain = S[i * m + k] / variance;
            expected[i] += gain * surprise;
            for (int j = 0; j < n; j++) CP[i * n + j] -= gain * cross[j];
            for (int j = k + 1; j < m; j++) S[i * m + j] -= gain * S[k * m + j];
        }
    }
    free(expected), free(CP), free(S);
}

static double *read_numbers(int count) {
    double *numbers = zeros(count);
    for (int i = 0; i < count; i++)
        if (scanf("%lf", numbers + i) != 1) exit(1);
    return numbers;
}

int main(void) {
    int T, n, m;
    while (scanf("%d %d %d", &T, &n, &m) == 3) {
        double *x = read_numbers(n), *P = read_numbers(n * n);
        double *A = read_numbers((T - 1) * n * n), *Q = read_numbers((T - 1) * n * n);
        double *C = read_numbers(T * m * n), *R = read_numbers(T * m * m);
        double *y = read_numbers(T * m), *answer = zeros(T * n + T * n * n);
        for (int t = 0; t < T; t++) {
            if (t > 0) predict(n, x, P, A + (t - 1) * n * n, Q + (t - 1) * n * n);
            update(n, m, x, P, C + t * m * n, R + t * m * m, y + t * m);
            memcpy(answer + t * n, x, n * sizeof *x);
            memcpy(answer + T * n + t * n * n, P, n * n * sizeof *P);
        }
        for (int i = 0; i < T * n + T * n * n; i++) printf("%.17g\n", answer[i]);
        fflush(stdout);
        free(x), free(P), free(A), free(Q), free(C), free(R), free(y), free(answer);
    }
    return 0;
}
