/* The context-mixing codec. algorithms/cm.py owns the memory and the header; docs/format/cm.md is the format. */
#include "module.h"

#include "cm_coder.h"

#define PRIMED_BUCKET_BITS 21
#define PRIMED_INDEX_BITS 20
#define MOST_BUCKET_BITS 22
#define MOST_INDEX_BITS 21
#define MOST_DICTIONARY (1 << 20)
#define MOST_TEXT (1 << 30)

/* A dictionary as the model has studied it. Coding only reads it, so all blocks and threads share one. */
typedef struct {
    uint8_t buckets[BUCKET_SIZE << PRIMED_BUCKET_BITS];
    uint32_t positions[SPANS << PRIMED_INDEX_BITS];
    uint8_t text[MARGIN + MOST_DICTIONARY];
    uint32_t size;
} primer;

/* All that a block changes. A block clears only as much of the tables as its size calls for. */
typedef struct {
    parameters learnt;
    uint8_t tables[(BUCKET_SIZE << MOST_BUCKET_BITS) + (sizeof(uint32_t) * SPANS << MOST_INDEX_BITS)];
} workspace;

typedef struct {
    Py_buffer input, bases, stored_parameters, primer, workspace;
    Py_ssize_t size, last_base_size, studied;
    int decoding, model, stride, row;
} job;

static inline int bits_for(size_t count, int most) {
    int bits = 10;
    while (bits < most && (size_t)1 << bits < count) bits++;
    return bits;
}

static inline match_index dictionary_index(primer *primed) {
    uint32_t size = primed->size <= MOST_DICTIONARY ? primed->size : 0;
    return (match_index){primed->text + MARGIN, size, primed->positions, bits_for(size, PRIMED_INDEX_BITS)};
}

static inline bucket_table dictionary_buckets(primer *primed) {
    return (bucket_table){primed->buckets, bits_for((size_t)primed->size * 8, PRIMED_BUCKET_BITS)};
}

static inline void set_up(block_coder *coder, const job *task, const uint8_t *text) {
    workspace *space = task->workspace.buf;
    size_t bases_size = (size_t)task->bases.len, text_size = bases_size + (size_t)task->size;
    load_parameters(&space->learnt, task->stored_parameters.buf);
    coder->learnt = &space->learnt;
    size_t wanted_buckets = 16 * (size_t)min_int((int)(task->size + task->studied), 1 << MOST_BUCKET_BITS);
    coder->own = (bucket_table){space->tables, bits_for(wanted_buckets, MOST_BUCKET_BITS)};
    size_t buckets_size = (size_t)BUCKET_SIZE << coder->own.bits;
    match_index *index = &coder->matches.own;
    *index = (match_index){text, (uint32_t)text_size, (uint32_t *)(space->tables + buckets_size),
                           bits_for(text_size, MOST_INDEX_BITS)};
    memset(space->tables, 0, buckets_size + (sizeof(uint32_t) * SPANS << index->bits));
    index_text(index, (uint32_t)bases_size);
    if (task->primer.buf) {
        coder->primed = dictionary_buckets(task->primer.buf);
        coder->matches.dictionary = dictionary_index(task->primer.buf);
    }
    /* A new version most often starts as the old one did. */
    if (task->last_base_size)
        coder->matches.best[0] = (match){text + bases_size - task->last_base_size, text + text_size, 0, 16, RESUMED};

    context_state fresh = {.model = task->model, .stride = (uint32_t)task->stride, .row = (uint32_t)task->row};
    coder->contexts = fresh;
    study(&coder->contexts, coder->own, PLAIN_KEYS, text + bases_size - task->studied, (size_t)task->studied);
    coder->contexts = fresh;
}

static inline const char *run(const job *task, sq_buffer *out) {
    size_t size = (size_t)task->size, bases_size = (size_t)task->bases.len;
    uint8_t *margin = calloc(MARGIN + bases_size + size, 1);
    if (!margin) return SQ_NO_MEMORY;
    uint8_t *text = margin + MARGIN, *block = text + bases_size;
    memcpy(text, task->bases.buf, bases_size);
    block_coder coder = {.decoding = task->decoding};
    if (task->decoding) {
        coder.decoder = rc_decoder_start(task->input.buf, (size_t)task->input.len);
    } else {
        coder.encoder = rc_encoder_start(out);
        memcpy(block, task->input.buf, size);
    }
    set_up(&coder, task, text);
    code_block(&coder, block, block + size);
    const char *error = NULL;
    if (!task->decoding)
        rc_encoder_finish(&coder.encoder);
    else if (!rc_decoder_finished(&coder.decoder))
        error = "cm data is damaged, or was made with another dictionary or other bases";
    else if (sq_extend(out, size))
        memcpy(out->data, block, size);
    free(margin);
    return error;
}

/* The same source compiled twice: integer results do not depend on the instructions chosen. */
__attribute__((flatten)) static const char *run_portable(const job *task, sq_buffer *out) { return run(task, out); }

#if defined(__x86_64__)
__attribute__((flatten, target("avx2,bmi2,popcnt"))) static const char *run_avx2(const job *task, sq_buffer *out) {
    return run(task, out);
}
#endif

static const char *run_quickest(const job *task, sq_buffer *out) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2")) return run_avx2(task, out);
#endif
    return run_portable(task, out);
}

/* Call with the GIL held. */
static void build_tables(void) {
    static int built;
    if (built) return;
    build_logistic_tables();
    build_states();
    built = 1;
}

static int holds(const Py_buffer *view, size_t size) {
    return (size_t)view->len >= size && (uintptr_t)view->buf % 8 == 0;
}

static int is_sound(const job *task) {
    return holds(&task->workspace, sizeof(workspace)) && task->stored_parameters.len == STORED_PARAMETERS_SIZE &&
           (task->primer.buf ? holds(&task->primer, sizeof(primer)) : task->model != PRIMED_TEXT) &&
           task->model >= 0 && task->model < MODEL_COUNT && task->stride >= 1 && task->stride <= 255 &&
           task->row >= 1 && task->row <= 65535 && task->size >= 0 && task->size <= MOST_TEXT - task->bases.len &&
           (task->decoding || task->size == task->input.len) && task->studied >= 0 &&
           task->studied <= task->bases.len && task->last_base_size >= 0 && task->last_base_size <= task->bases.len;
}

/* code(decoding, input, size, (model, stride, row, studied), bases, last_base_size, parameters, primer or None,
 *      workspace, portable) -> bytes */
static PyObject *py_code(PyObject *self, PyObject *args) {
    (void)self;
    job task;
    int portable;
    if (!PyArg_ParseTuple(args, "py*n(iiin)y*ny*z*w*p", &task.decoding, &task.input, &task.size, &task.model,
                          &task.stride, &task.row, &task.studied, &task.bases, &task.last_base_size,
                          &task.stored_parameters, &task.primer, &task.workspace, &portable))
        return NULL;
    PyObject *result = NULL;
    if (is_sound(&task)) {
        build_tables();
        sq_buffer out = {0};
        PyThreadState *thread = PyEval_SaveThread();
        const char *error = portable ? run_portable(&task, &out) : run_quickest(&task, &out);
        PyEval_RestoreThread(thread);
        result = sq_result(error, &out);
    } else {
        PyErr_SetString(PyExc_ValueError, "an argument of cm is out of range");
    }
    Py_buffer *views[] = {&task.input, &task.bases, &task.stored_parameters, &task.primer, &task.workspace};
    for (size_t i = 0; i < sizeof views / sizeof *views; i++) PyBuffer_Release(views[i]);
    return result;
}

static void prime(primer *primed, const uint8_t *content, uint32_t size) {
    primed->size = size;
    memcpy(primed->text + MARGIN, content, size);
    match_index index = dictionary_index(primed);
    index_text(&index, size);
    context_state contexts = {.model = PRIMED_TEXT};
    study(&contexts, dictionary_buckets(primed), PRIMED_KEYS, index.text, size);
}

/* prime(content, memory): make a primer of zeroed memory, from the last MOST_DICTIONARY bytes of content. */
static PyObject *py_prime(PyObject *self, PyObject *args) {
    (void)self;
    Py_buffer content, memory;
    if (!PyArg_ParseTuple(args, "y*w*", &content, &memory)) return NULL;
    int fits = holds(&memory, sizeof(primer));
    if (fits) {
        build_tables();
        Py_ssize_t size = content.len < MOST_DICTIONARY ? content.len : MOST_DICTIONARY;
        PyThreadState *thread = PyEval_SaveThread();
        prime(memory.buf, (const uint8_t *)content.buf + content.len - size, (uint32_t)size);
        PyEval_RestoreThread(thread);
    }
    PyBuffer_Release(&content);
    PyBuffer_Release(&memory);
    return fits ? Py_NewRef(Py_None) : PyErr_Format(PyExc_ValueError, "too little memory for a primer");
}

/* unlikeness(data, start, count, farthest) -> for each distance from 1 on, as a native uint32, the summed
 * differences between the `count` bytes at `start` and those that far before them. Only the encoder asks. */
static const char *unlikeness(sq_input input, const size_t *numbers, sq_buffer *out) {
    size_t start = numbers[0], count = numbers[1], farthest = numbers[2];
    if (farthest > start || start > input.size || count > input.size - start) return "a window is out of range";
    for (size_t distance = 1; distance <= farthest; distance++) {
        const uint8_t *here = input.data + start, *there = here - distance;
        uint32_t sum = 0;
        for (size_t i = 0; i < count; i++) sum += (uint32_t)abs(here[i] - there[i]);
        uint8_t *slot = sq_extend(out, sizeof sum);
        if (slot) memcpy(slot, &sum, sizeof sum);
    }
    return NULL;
}

/* sizes() -> the bytes in a primer, in a workspace, and in one model's stored parameters */
static PyObject *py_sizes(PyObject *self, PyObject *args) {
    (void)self, (void)args;
    return Py_BuildValue("nni", (Py_ssize_t)sizeof(primer), (Py_ssize_t)sizeof(workspace), STORED_PARAMETERS_SIZE);
}

SQ_FUNCTION(unlikeness, 3)
SQ_MODULE(_cm, SQ_METHOD(unlikeness), SQ_METHOD(code), SQ_METHOD(prime), SQ_METHOD(sizes))
