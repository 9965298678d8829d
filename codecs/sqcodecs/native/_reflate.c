/* Takes deflate streams apart and rebuilds them, for containers/deflate/. docs/format/deflate.md has the format. */
#include "module.h"

#include "reflate_guess.h"
#include "reflate_parser.h"

#define CAPSULE "sqcodecs.native._reflate.parser"
#define SEGMENT_CAPSULE "sqcodecs.native._reflate.segment"

static const char *rebuild(sq_input noted, sq_input window, sq_input plain, size_t length, sq_buffer *out) {
    uint8_t head[HEAD_SIZE] = {0};
    size_t head_size = MIN(noted.size, HEAD_SIZE);
    memcpy(head, noted.data, head_size);
    settings chosen;
    if (head[0] != FORMAT || !unpack_settings(head[1] | head[2] << 8, &chosen)) return BAD_NOTES;
    if (window.size > WINDOW || plain.size > MAX_PLAIN || length > MAX_LENGTH) return BAD_NOTES;

    segment s = {.start = window.size, .end = window.size + plain.size};
    s.tokens = malloc(plain.size * sizeof(token) + s.end + SLACK);
    if (!s.tokens) return SQ_NO_MEMORY;
    uint8_t *data = (uint8_t *)(s.tokens + plain.size);
    memcpy(data, window.data, window.size);
    memcpy(data + s.start, plain.data, plain.size);
    memset(data + s.end, 0, SLACK);
    s.data = data;

    model m;
    const char *error = SQ_NO_MEMORY;
    if (sq_reserve(out, length + 2 * plain.size + HEADER_ROOM) && start_model(&m, &s, chosen)) {
        m.notes = (notes){.reading = 1, .decoder = rc_decoder_start(noted.data + head_size, noted.size - head_size)};
        error = follow_notes(&m, &s, out->data, out->size = length) ? NULL : BAD_NOTES;
        free(m.predictor.matcher.buckets);
    }
    free(s.tokens);
    return error;
}

/* rebuild(notes, window, plain, length) -> bytes */
static PyObject *py_rebuild(PyObject *self, PyObject *args) {
    (void)self;
    Py_buffer views[3];
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "y*y*y*n", &views[0], &views[1], &views[2], &length)) return NULL;
    sq_input inputs[3];
    for (int i = 0; i < 3; i++) inputs[i] = (sq_input){views[i].buf, (size_t)views[i].len};
    sq_buffer out = {0};
    PyThreadState *thread = PyEval_SaveThread();
    const char *error = rebuild(inputs[0], inputs[1], inputs[2], (size_t)length, &out);
    PyEval_RestoreThread(thread);
    for (int i = 0; i < 3; i++) PyBuffer_Release(&views[i]);
    return sq_result(error, &out);
}

typedef struct {
    parser parser;
    unsigned bits_used; /* of the first byte that comes next */
    int unusable;       /* in use by a thread, ended or failed */
} splitter;

static void free_splitter(PyObject *capsule) {
    splitter *s = PyCapsule_GetPointer(capsule, CAPSULE);
    free(s->parser.plain.data);
    free(s->parser.tokens.data);
    free(s->parser.blocks.data);
    free(s);
}

/* start() -> the state of one stream */
static PyObject *py_start(PyObject *self, PyObject *args) {
    (void)self, (void)args;
    splitter *s = calloc(1, sizeof *s);
    if (!s) return PyErr_NoMemory();
    PyObject *capsule = PyCapsule_New(s, CAPSULE, free_splitter);
    if (!capsule) free(s);
    return capsule;
}

static void free_segment(PyObject *capsule) { free(PyCapsule_GetPointer(capsule, SEGMENT_CAPSULE)); }

/* A copy of the parser's segment, in one allocation, for `note`. */
static PyObject *detach_segment(const parser *p) {
    size_t blocks = p->blocks.size, tokens = p->tokens.size, data = p->segment.end + SLACK;
    segment *s = malloc(sizeof *s + blocks + tokens + data);
    if (!s) return PyErr_NoMemory();
    uint8_t *rest = (uint8_t *)(s + 1);
    *s = p->segment;
    s->blocks = memcpy(rest, s->blocks, blocks);
    s->tokens = memcpy(rest + blocks, s->tokens, tokens);
    s->data = memcpy(rest + blocks + tokens, s->data, data);
    PyObject *capsule = PyCapsule_New(s, SEGMENT_CAPSULE, free_segment);
    if (!capsule) free(s);
    return capsule;
}

/* note(segment, hint) -> (hint, notes). This is the slow part. Only one thread may have a segment. */
static PyObject *py_note(PyObject *self, PyObject *args) {
    (void)self;
    PyObject *capsule;
    unsigned hint;
    if (!PyArg_ParseTuple(args, "OI", &capsule, &hint)) return NULL;
    segment *s = PyCapsule_GetPointer(capsule, SEGMENT_CAPSULE);
    if (!s) return NULL;
    guess g = {.miss_rate = hint >> 16};
    if (!unpack_settings(hint & 0xFFFF, &g.settings)) unpack_settings(0, &g.settings);
    sq_buffer noted = {0};
    PyThreadState *thread = PyEval_SaveThread();
    int made = make_short_notes(s, &g, &noted);
    PyEval_RestoreThread(thread);
    hint = pack_settings(g.settings) | g.miss_rate << 16;
    PyObject *result = made ? Py_BuildValue("Iy#", hint, noted.data, (Py_ssize_t)noted.size) : PyErr_NoMemory();
    free(noted.data);
    return result;
}

/* advance(state, data) -> (whole bytes used, ended, plain, segment); the last two are None until a segment is
 * whole. Pass the bytes that were not used again. */
static PyObject *py_advance(PyObject *self, PyObject *args) {
    (void)self;
    PyObject *capsule, *result = NULL;
    Py_buffer view;
    if (!PyArg_ParseTuple(args, "Oy*", &capsule, &view)) return NULL;
    splitter *s = PyCapsule_GetPointer(capsule, CAPSULE);
    if (!s || s->unusable || (s->bits_used && !view.len)) {
        PyBuffer_Release(&view);
        return s ? sq_corrupt("the deflate stream cannot be read any further") : NULL;
    }
    s->unusable = 1;
    parser *p = &s->parser;
    reader r = {view.buf, (size_t)view.len, s->bits_used};

    PyThreadState *thread = PyEval_SaveThread();
    outcome reached = parse(p, &r);
    PyEval_RestoreThread(thread);

    if (reached == INVALID) {
        sq_corrupt("the deflate stream is invalid");
    } else if (reached == OUT_OF_MEMORY) {
        PyErr_NoMemory();
    } else {
        const uint8_t *plain = reached == SEGMENT_ENDS ? p->plain.data + p->segment.start : NULL;
        PyObject *detached = plain ? detach_segment(p) : Py_NewRef(Py_None);
        if (detached)
            result = Py_BuildValue("nNy#N", (Py_ssize_t)(r.at >> 3), PyBool_FromLong(p->ended), plain,
                                   (Py_ssize_t)(p->plain.size - p->segment.start), detached);
        if (plain && !p->ended) open_next_segment(p, &r);
        s->bits_used = r.at & 7;
        s->unusable = p->ended || !result;
    }
    PyBuffer_Release(&view);
    return result;
}

SQ_MODULE(_reflate, SQ_METHOD(rebuild), SQ_METHOD(start), SQ_METHOD(advance), SQ_METHOD(note))
