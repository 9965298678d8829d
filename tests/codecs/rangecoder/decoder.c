/* A decoder that shares no code with the package. The code comes on standard input, the bytes go to standard
 * output, and the trace to standard error.
 *
 *     decoder SIZE RADIX OFFSET RANGE THRESHOLD INITIAL_BYTES LIMIT [faulty]
 *
 * With "faulty" it has a bug for the tool to find: it halves counts as c / 2 + 1.
 */
#include <stdio.h>
#include <stdlib.h>

static long long radix, offset, range, threshold, limit, fraction, counts[256][2];
static int faulty;

static void read_digit(void) {
    int byte = getchar();
    fraction = fraction * radix + (byte == EOF ? 0 : byte - offset);
}

static int read_bit(int context) {
    long long *count = counts[context];
    for (; range < threshold; range *= radix) read_digit();
    long long split = range * count[0] / (count[0] + count[1]);
    int bit = fraction >= split;
    fprintf(stderr, "context=%d count0=%lld count1=%lld range=0x%llX split=%lld fraction=%lld bit=%d\n", context,
            count[0], count[1], range, split, fraction, bit);
    fraction -= bit ? split : 0;
    range = bit ? range - split : split;
    count[bit]++;
    if (count[0] + count[1] > limit)
        for (int i = 0; i < 2; i++) count[i] = faulty ? count[i] / 2 + 1 : (count[i] + 1) / 2;
    return bit;
}

int main(int argc, char **argv) {
    long long size, initial_bytes;
    long long *numbers[] = {&size, &radix, &offset, &range, &threshold, &initial_bytes, &limit};
    if (argc < 8) return 2;
    for (int i = 0; i < 7; i++) *numbers[i] = strtoll(argv[i + 1], NULL, 0);
    faulty = argc > 8;
    for (int i = 0; i < 256; i++) counts[i][0] = counts[i][1] = 1;
    while (initial_bytes--) read_digit();
    while (size--) {
        int context = 1;
        while (context < 256) context = 2 * context + read_bit(context);
        putchar(context - 256);
    }
    return 0;
}
