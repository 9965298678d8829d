/* Decodes a zstd payload in one step, straight into the result, with the libzstd that Python's binding has loaded.
 *
 * The binding only streams: it decodes into a window, copies that to pieces, and joins those.
 */

#include "module.h"

#include <dlfcn.h>

/* All of these belong to libzstd's stable interface. */
static struct {
    void *(*createDCtx)(void);
    size_t (*freeDCtx)(void *);
    void *(*createDDict)(const void *, size_t);
    size_t (*freeDDict)(void *);
    size_t (*DCtx_refPrefix)(void *, const void *, size_t);
    size_t (*findFrameCompressedSize)(const void *, size_t);
    size_t (*decompressDCtx)(void *, void *, size_t, const void *, size_t);
    size_t (*decompress_usingDDict)(void *, void *, size_t, const void *, size_t, const void *);
    unsigned (*isError)(size_t);
    const char *(*getErrorName)(size_t);
} zstd;

#define HEADER "\x28\xb5\x2f\xfd\xa0"
enum { HEADER_SIZE = 9, KEPT_DECODERS = 4 };

static void *idle[KEPT_DECODERS]; /* under the GIL */
static int idle_count;

/* bind(path) -> whether that library, or the program if None, shows the functions. Call it first. */
static PyObject *py_bind(PyObject *module, PyObject *args) {
    (void)module;
    const char *path;
    if (!PyArg_ParseTuple(args, "z", &path)) return NULL;
    void *library = dlopen(path, RTLD_NOW);
#define FIND(name) (*(void **)&zstd.name = dlsym(library, "ZSTD_" #name))
    return PyBool_FromLong(library && FIND(createDCtx) && FIND(freeDCtx) && FIND(createDDict) && FIND(freeDDict) &&
                           FIND(DCtx_refPrefix) && FIND(findFrameCompressedSize) && FIND(decompressDCtx) &&
                           FIND(decompress_usingDDict) && FIND(isError) && FIND(getErrorName));
}

static void free_digested(PyObject *capsule) { zstd.freeDDict(PyCapsule_GetPointer(capsule, NULL)); }

/* digest(dictionary) -> what `decode` takes; None if it is damaged or memory is short, which libzstd does not tell. */
static PyObject *py_digest(PyObject *module, PyObject *args) {
    (void)module;
    const char *content;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &content, &size)) return NULL;
    void *digested = zstd.createDDict(content, (size_t)size);
    if (!digested) Py_RETURN_NONE;
    PyObject *capsule = PyCapsule_New(digested, NULL, free_digested);
    if (!capsule) zstd.freeDDict(digested);
    return capsule;
}

static const char *decode(void *decoder, const Py_buffer *payload, const Py_buffer *prefix, void *digested,
                          char *out, size_t size) {
    size_t length = HEADER_SIZE + (size_t)payload->len;
    uint8_t *frame = malloc(length);
    if (!frame || zstd.isError(zstd.DCtx_refPrefix(decoder, prefix->buf, (size_t)prefix->len)))
        return free(frame), SQ_NO_MEMORY;
    memcpy(frame, HEADER, 5);
    for (int at = 0; at < 4; at++) frame[5 + at] = (uint8_t)(size >> 8 * at);
    memcpy(frame + HEADER_SIZE, payload->buf, (size_t)payload->len);
    int is_one_frame = zstd.findFrameCompressedSize(frame, length) == length;
    size_t made = !is_one_frame ? 0
                  : digested    ? zstd.decompress_usingDDict(decoder, out, size, frame, length, digested)
                                : zstd.decompressDCtx(decoder, out, size, frame, length);
    free(frame);
    if (zstd.isError(made)) return zstd.getErrorName(made);
    return is_one_frame && made == size ? NULL : "it does not end at its declared size";
}

/* decode(payload, size, prefix, digested or None) -> bytes */
static PyObject *py_decode(PyObject *module, PyObject *args) {
    (void)module;
    Py_buffer payload, prefix;
    Py_ssize_t size;
    PyObject *capsule;
    if (!PyArg_ParseTuple(args, "y*ny*O", &payload, &size, &prefix, &capsule)) return NULL;
    void *digested = capsule == Py_None ? NULL : PyCapsule_GetPointer(capsule, NULL);
    PyObject *result = PyErr_Occurred() ? NULL : PyBytes_FromStringAndSize(NULL, size);
    if (result) {
        void *decoder = idle_count ? idle[--idle_count] : zstd.createDCtx();
        char *out = PyBytes_AsString(result), message[200];
        PyThreadState *thread = PyEval_SaveThread();
        const char *error = decoder ? decode(decoder, &payload, &prefix, digested, out, (size_t)size) : SQ_NO_MEMORY;
        PyEval_RestoreThread(thread);
        if (decoder && idle_count < KEPT_DECODERS)
            idle[idle_count++] = decoder;
        else
            zstd.freeDCtx(decoder);
        if (error) {
            Py_DECREF(result);
            PyOS_snprintf(message, sizeof message, "zstd data is damaged: %s", error);
            result = error == SQ_NO_MEMORY ? PyErr_NoMemory() : sq_corrupt(message);
        }
    }
    PyBuffer_Release(&payload);
    PyBuffer_Release(&prefix);
    return result;
}

SQ_MODULE(_zstd, SQ_METHOD(bind), SQ_METHOD(digest), SQ_METHOD(decode))
