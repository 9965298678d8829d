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
    uint8_t buckets[TABLE_MARGIN + (BUCKET_SIZE << PRIMED_BUCKET_BITS)];
    uint32_t positions[SPANS << PRIMED_INDEX_BITS];
    uint8_t text[MARGIN + MOST_DICTIONARY + ANCHOR_REACH];
    uint32_t size;
} primer;

/* All that a block changes. A block clears only as much of the tables as its size calls for. */
typedef struct {
    parameters learnt;
    uint8_t tables[TABLE_MARGIN + (BUCKET_SIZE << MOST_BUCKET_BITS) + (sizeof(uint32_t) * SPANS << MOST_INDEX_BITS)];
} workspace;

typedef struct {
    Py_buffer input, bases, stored_parameters, primer, workspace;
    Py_ssize_t size, last_base_size, studied;
    int decoding, model, stride, row, set;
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
    return (bucket_table){primed->buckets + TABLE_MARGIN, bits_for((size_t)primed->size * 8, PRIMED_BUCKET_BITS)};
}

static inline void set_up(block_coder *coder, const job *task, const uint8_t *text) {
    workspace *space = task->workspace.buf;
    size_t bases_size = (size_t)task->bases.len, text_size = bases_size + (size_t)task->size;
    load_parameters(&space->learnt, task->stored_parameters.buf);
    coder->learnt = &space->learnt;
    size_t wanted_buckets = 16 * (size_t)min_int((int)(task->size + task->studied), 1 << MOST_BUCKET_BITS);
    coder->own = (bucket_table){space->tables + TABLE_MARGIN, bits_for(wanted_buckets, MOST_BUCKET_BITS)};
    size_t buckets_size = TABLE_MARGIN + ((size_t)BUCKET_SIZE << coder->own.bits);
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
    coder->contexts = (context_state){.model = task->model, .stride = (uint32_t)task->stride, .row = (uint32_t)task->row};
}

/* The hot loops, compiled for one instruction set. */
typedef struct {
    void (*study)(context_state contexts, bucket_table table, int key_count, const uint8_t *data, size_t size);
    void (*code)(block_coder *coder, uint8_t *block, size_t size, int decoding);
} loops;

#define LOOPS(name, set, attributes)                                                                            \
    attributes FLAT static void study_##name(context_state contexts, bucket_table table, int key_count,         \
                                             const uint8_t *data, size_t size) {                                \
        if (key_count == PRIMED_KEYS)                                                                           \
            study(&contexts, table, PRIMED_KEYS, data, size, set);                                              \
        else                                                                                                    \
            study(&contexts, table, PLAIN_KEYS, data, size, set);                                               \
    }                                                                                                           \
    attributes FLAT static void code_##name(block_coder *coder, uint8_t *block, size_t size, int decoding) {    \
        code_block(coder, block, block + size, (variant){decoding, coder->contexts.model == PRIMED_TEXT, set}); \
    }

LOOPS(portable, PORTABLE, )
#ifdef X86
LOOPS(avx2, AVX2, WITH_AVX2)
LOOPS(avx512, AVX512, WITH_AVX512)
#endif

static const loops LOOPS_FOR[] = {
    [PORTABLE] = {study_portable, code_portable},
#ifdef X86
    [AVX2] = {study_avx2, code_avx2},
    [AVX512] = {study_avx512, code_avx512},
#endif
};

static int can_run(int set) { return set >= PORTABLE && set <= (int)best_instruction_set(); }

static const char *run(const job *task, sq_buffer *out) {
    size_t size = (size_t)task->size, bases_size = (size_t)task->bases.len, studied = (size_t)task->studied;
    uint8_t *margin = calloc(MARGIN + bases_size + size + ANCHOR_REACH, 1);
    if (!margin) return SQ_NO_MEMORY;
    uint8_t *text = margin + MARGIN, *block = text + bases_size;
    memcpy(text, task->bases.buf, bases_size);
    block_coder coder = {0};
    if (task->decoding) {
        coder.decoder = rc_decoder_start(task->input.buf, (size_t)task->input.len);
    } else {
        coder.encoder = rc_encoder_start(out);
        memcpy(block, task->input.buf, size);
    }
    set_up(&coder, task, text);
    LOOPS_FOR[task->set].study(coder.contexts, coder.own, PLAIN_KEYS, block - studied, studied);
    LOOPS_FOR[task->set].code(&coder, block, size, task->decoding);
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

/* Call with the GIL held. */
static void build_tables(void) {
    static int built;
    if (built) return;
    build_logistic_tables();
    build_pulls();
    build_states();
    build_paths();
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
           task->studied <= task->bases.len && task->last_base_size >= 0 && task->last_base_size <= task->bases.len &&
           can_run(task->set);
}

/* code(decoding, input, size, (model, stride, row, studied), bases, last_base_size, parameters, primer or None,
 *      workspace, instruction set) -> bytes */
static PyObject *py_code(PyObject *self, PyObject *args) {
    (void)self;
    job task;
    if (!PyArg_ParseTuple(args, "py*n(iiin)y*ny*z*w*i", &task.decoding, &task.input, &task.size, &task.model,
                          &task.stride, &task.row, &task.studied, &task.bases, &task.last_base_size,
                          &task.stored_parameters, &task.primer, &task.workspace, &task.set))
        return NULL;
    PyObject *result = NULL;
    if (is_sound(&task)) {
        build_tables();
        sq_buffer out = {0};
        PyThreadState *thread = PyEval_SaveThread();
        const char *error = run(&task, &out);
        PyEval_RestoreThread(thread);
        result = sq_result(error, &out);
    } else {
        PyErr_SetString(PyExc_ValueError, "an argument of cm is out of range");
    }
    Py_buffer *views[] = {&task.input, &task.bases, &task.stored_parameters, &task.primer, &task.workspace};
    for (size_t i = 0; i < sizeof views / sizeof *views; i++) PyBuffer_Release(views[i]);
    return result;
}

static void prime(primer *primed, const uint8_t *content, uint32_t size, int set) {
    primed->size = size;
    memcpy(primed->text + MARGIN, content, size);
    match_index index = dictionary_index(primed);
    index_text(&index, size);
    context_state contexts = {.model = PRIMED_TEXT};
    LOOPS_FOR[set].study(contexts, dictionary_buckets(primed), PRIMED_KEYS, index.text, size);
}

/* prime(content, memory, instruction set): make a primer of zeroed memory, from the last MOST_DICTIONARY bytes of content. */
static PyObject *py_prime(PyObject *self, PyObject *args) {
    (void)self;
    Py_buffer content, memory;
    int set;
    if (!PyArg_ParseTuple(args, "y*w*i", &content, &memory, &set)) return NULL;
    int fits = holds(&memory, sizeof(primer)) && can_run(set);
    if (fits) {
        build_tables();
        Py_ssize_t size = content.len < MOST_DICTIONARY ? content.len : MOST_DICTIONARY;
        PyThreadState *thread = PyEval_SaveThread();
        prime(memory.buf, (const uint8_t *)content.buf + content.len - size, (uint32_t)size, set);
        PyEval_RestoreThread(thread);
    }
    PyBuffer_Release(&content);
    PyBuffer_Release(&memory);
    return fits ? Py_NewRef(Py_None) : PyErr_Format(PyExc_ValueError, "an argument of cm is out of range");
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

/* best_set() -> the number of the best instruction set here. All lower ones work too. */
static PyObject *py_best_set(PyObject *self, PyObject *args) {
    (void)self, (void)args;
    return PyLong_FromLong(best_instruction_set());
}

SQ_FUNCTION(unlikeness, 3)
SQ_MODULE(_cm, SQ_METHOD(unlikeness), SQ_METHOD(code), SQ_METHOD(prime), SQ_METHOD(sizes), SQ_METHOD(best_set))
