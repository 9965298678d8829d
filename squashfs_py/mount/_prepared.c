/* Receives the kernel's requests, and answers those whose replies prepared.py has made ready. It decides nothing. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <stddef.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <time.h>

#include "prepared_folders.h"

enum { PASSED, ANSWERED, FAILED }; /* what became of a request */

/* These attributes of a `Prepared` are the same objects for as long as it lives. */
enum { COUNTS, FOLDERS, CONTENTS, HOLDS, HANDLES, WRITING_AROUND, FILLED, OPENED, EDITOR, SHARED };
static const char *const SHARED_NAMES[SHARED] = {
    "counts", "folders", "contents", "holds", "handles", "writing_around", "filled", "opened", "editor",
};

typedef struct {
    int device;
    Py_buffer request;
    uint64_t first_past_node;
    long window, most_skipped, penalty, skipping; /* as in lingering.py */
    long has_spare_core, mask_age;                /* the affinity mask can change */
    PyObject *shared[SHARED], *edits_name;
} receiver;

/* What goes to the kernel next. `owner` keeps the bytes alive while the GIL is released. */
typedef struct {
    PyObject *owner;
    const char *pages, *body;
    size_t pages_size, body_size;
} reply;

static int add_to(PyObject *counts, PyObject *key, long step) {
    PyObject *old = PyDict_GetItem(counts, key);
    long count = (old ? PyLong_AsLong(old) : 0) + step;
    if (count <= 0) return old ? PyDict_DelItem(counts, key) : 0;
    PyObject *new = PyLong_FromLong(count);
    int failed = !new || PyDict_SetItem(counts, key, new);
    Py_XDECREF(new);
    return failed;
}

static int answer_with(reply *out, PyObject *owner, const char *body, size_t size) {
    out->owner = Py_XNewRef(owner);
    out->body = body;
    out->body_size = size;
    return ANSWERED;
}

static int get_attributes(receiver *r, PyObject *node, reply *out) {
    PyObject *folder = PyDict_GetItem(r->shared[FOLDERS], node);
    return folder ? answer_with(out, folder, PyBytes_AsString(folder), sizeof(struct fuse_attr_out)) : PASSED;
}

static int list(receiver *r, PyObject *node, const struct fuse_read_in *in, reply *out) {
    PyObject *folder = PyDict_GetItem(r->shared[FOLDERS], node);
    if (!folder) return PASSED;
    const char *start = PyBytes_AsString(folder), *end = start + PyBytes_Size(folder);
    start += sizeof(struct fuse_attr_out);
    for (uint64_t passed = 0; passed != in->offset;) {
        if (start == end) return PASSED;
        passed = ((const struct fuse_direntplus *)start)->dirent.off;
        start += FUSE_DIRENTPLUS_SIZE((const struct fuse_direntplus *)start);
    }
    const char *stop = start;
    while (stop < end) {
        const struct fuse_direntplus *entry = (const struct fuse_direntplus *)stop;
        if ((size_t)(stop - start) + FUSE_DIRENTPLUS_SIZE(entry) > in->size) break;
        stop += FUSE_DIRENTPLUS_SIZE(entry);
        if (!entry->entry_out.nodeid) continue;
        PyObject *child = PyLong_FromUnsignedLongLong(entry->entry_out.nodeid);
        int failed = !child || add_to(r->shared[HOLDS], child, 1);
        Py_XDECREF(child);
        if (failed) return FAILED;
    }
    return answer_with(out, folder, start, stop - start);
}

static int use_up(receiver *r, PyObject *node) {
    return PySet_Add(r->shared[FILLED], node) || PyDict_DelItem(r->shared[CONTENTS], node) ? FAILED : ANSWERED;
}

static int open_to_read(receiver *r, PyObject *node, const struct fuse_open_in *in, reply *out) {
    if (in->flags & (O_ACCMODE | O_TRUNC | O_DIRECT) || PyDict_GetItem(r->shared[WRITING_AROUND], node)) return PASSED;
    PyObject *content = NULL, *opened = r->shared[OPENED];
    if (PySet_Contains(r->shared[FILLED], node) != 1) {
        content = PyDict_GetItem(r->shared[CONTENTS], node);
        if (!content || PyDict_GetItem(r->shared[HANDLES], node)) return PASSED;
        out->pages = PyBytes_AsString(content);
        out->pages_size = PyBytes_Size(content);
    }
    answer_with(out, content, PyBytes_AsString(opened), PyBytes_Size(opened));
    if (content && use_up(r, node) == FAILED) return FAILED;
    return add_to(r->shared[HANDLES], node, 1) ? FAILED : ANSWERED;
}

static int release_reader(receiver *r, PyObject *node, const struct fuse_release_in *in) {
    if (in->fh != ((const struct fuse_open_out *)PyBytes_AsString(r->shared[OPENED]))->fh) return PASSED;
    return add_to(r->shared[HANDLES], node, -1) ? FAILED : ANSWERED;
}

static int read_content(receiver *r, PyObject *node, const struct fuse_read_in *in, reply *out) {
    PyObject *content = PyDict_GetItem(r->shared[CONTENTS], node);
    if (!content || in->offset > (uint64_t)PyBytes_Size(content)) return PASSED;
    size_t left = PyBytes_Size(content) - in->offset;
    answer_with(out, content, PyBytes_AsString(content) + in->offset, left < in->size ? left : in->size);
    return left <= in->size ? use_up(r, node) : ANSWERED;
}

/* Whatever was prepared is void after one more transaction. */
static int drop_if_stale(receiver *r, PyObject *edits_then) {
    if (r->shared[EDITOR] == Py_None) return 0;
    PyObject *edits = PyObject_GetAttr(r->shared[EDITOR], r->edits_name);
    int is_same = edits ? PyObject_RichCompareBool(edits, edits_then, Py_EQ) : -1;
    Py_XDECREF(edits);
    if (is_same == 0) {
        PyDict_Clear(r->shared[FOLDERS]);
        PyDict_Clear(r->shared[CONTENTS]);
    }
    return is_same < 0;
}

static int answer(receiver *r, PyObject *edits, reply *out) {
    const struct fuse_in_header *in = r->request.buf;
    const void *body = in + 1;
    uint32_t opcode = in->opcode;
    int is_ours = opcode == FUSE_READ || opcode == FUSE_GETATTR || opcode == FUSE_READDIRPLUS ||
                  ((opcode == FUSE_OPEN || opcode == FUSE_RELEASE) && r->shared[OPENED] != Py_None);
    if (!is_ours || in->nodeid >= r->first_past_node) return PASSED;
    PyObject *node = drop_if_stale(r, edits) ? NULL : PyLong_FromUnsignedLongLong(in->nodeid);
    if (!node) return FAILED;
    int outcome = opcode == FUSE_OPEN      ? open_to_read(r, node, body, out)
                  : opcode == FUSE_RELEASE ? release_reader(r, node, body)
                  : opcode == FUSE_READ    ? read_content(r, node, body, out)
                  : opcode == FUSE_GETATTR ? get_attributes(r, node, out)
                                           : list(r, node, body, out);
    Py_DECREF(node);
    if (outcome != ANSWERED) return outcome;
    PyObject *count = PyLong_FromLongLong(PyLong_AsLongLong(PyList_GetItem(r->shared[COUNTS], opcode)) + 1);
    return count && !PyList_SetItem(r->shared[COUNTS], opcode, count) ? ANSWERED : FAILED;
}

/* A write fails only if the caller, its file or the mount is gone. */
static void send_reply(receiver *r, const reply *out) {
    const struct fuse_in_header *in = r->request.buf;
    if (out->pages_size) {
        struct fuse_notify_store_out where = {.nodeid = in->nodeid, .size = out->pages_size};
        struct fuse_out_header header = {sizeof header + sizeof where + out->pages_size, FUSE_NOTIFY_STORE, 0};
        struct iovec parts[] = {
            {&header, sizeof header}, {&where, sizeof where}, {(void *)out->pages, out->pages_size}};
        (void)!writev(r->device, parts, 3);
    }
    struct fuse_out_header header = {sizeof header + out->body_size, 0, in->unique};
    struct iovec parts[] = {{&header, sizeof header}, {(void *)out->body, out->body_size}};
    (void)!writev(r->device, parts, 2);
}

static long long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static int has_spare_core(void) {
    cpu_set_t cores;
    return sched_getaffinity(0, sizeof cores, &cores) || CPU_COUNT(&cores) > 1; /* it fails on very many */
}

/* On one core it never polls. But after an OPEN it gives way, and so is not asleep when the RELEASE comes:
 * nobody waits for that, and waking us for it would cost two more switches. */
static void linger(receiver *r) {
    struct pollfd device = {r->device, POLLIN, 0};
    if (r->mask_age-- == 0) {
        r->has_spare_core = has_spare_core();
        r->mask_age = r->most_skipped;
    }
    if (!r->has_spare_core && ((const struct fuse_in_header *)r->request.buf)->opcode != FUSE_OPEN) return;
    if (r->skipping) {
        r->skipping--;
        return;
    }
    long long until = now() + r->window;
    if (!r->has_spare_core)
        sched_yield();
    else if (poll(&device, 1, 0))
        return;
    else
        while (!poll(&device, 1, 0) && now() <= until) continue;
    if (now() > until) {
        r->skipping = r->penalty;
        r->penalty = Py_MIN(2 * r->penalty + 1, r->most_skipped);
    } else {
        r->penalty >>= 1;
    }
}

/* receive(reply, lingers, edits) -> the length of the next request that is left to Python.
 * It first sends the `reply` to the last one, unless that is None. With None for `edits` it answers nothing itself. */
static PyObject *receive(PyObject *capsule, PyObject *const *args, Py_ssize_t count) {
    if (count != 3 || (args[0] != Py_None && !PyBytes_Check(args[0])))
        return PyErr_Format(PyExc_TypeError, "expected a reply and two more arguments");
    receiver *r = PyCapsule_GetPointer(capsule, NULL);
    int lingers = args[1] == Py_True, outcome = PASSED;
    reply out = {0};
    if (args[0] != Py_None) outcome = answer_with(&out, NULL, PyBytes_AsString(args[0]), PyBytes_Size(args[0]));
    for (;;) {
        PyThreadState *thread = PyEval_SaveThread();
        if (outcome == ANSWERED) send_reply(r, &out);
        if (lingers) linger(r);
        ssize_t length;
        do length = read(r->device, r->request.buf, r->request.len);
        while (length < 0 && errno == EINTR);
        PyEval_RestoreThread(thread);
        if (length < 0) PyErr_SetFromErrno(PyExc_OSError);
        Py_XDECREF(out.owner);
        if (length < 0) return NULL;
        out = (reply){0};
        outcome = args[2] == Py_None ? PASSED : answer(r, args[2], &out);
        if ((lingers = outcome == ANSWERED)) continue;
        Py_XDECREF(out.owner);
        PyErr_Clear(); /* out of memory: the handler meets that too, and a count left too high only keeps an inode */
        return PyLong_FromSsize_t(length);
    }
}

static void free_receiver(PyObject *capsule) {
    receiver *r = PyCapsule_GetPointer(capsule, NULL);
    for (int i = 0; i < SHARED; i++) Py_XDECREF(r->shared[i]);
    Py_XDECREF(r->edits_name);
    PyBuffer_Release(&r->request);
    PyMem_Free(r);
}

/* receiver(prepared, device, buffer, first_past_node, window, most_skipped) -> receive */
static PyObject *py_receiver(PyObject *module, PyObject *args) {
    static PyMethodDef method = {"receive", (PyCFunction)(void (*)(void))receive, METH_FASTCALL, NULL};
    (void)module;
    receiver *r = PyMem_Calloc(1, sizeof *r);
    PyObject *prepared, *capsule = r ? PyCapsule_New(r, NULL, free_receiver) : NULL;
    if (!capsule) return PyMem_Free(r), PyErr_NoMemory();
    int is_ready = PyArg_ParseTuple(args, "Oiw*Kll", &prepared, &r->device, &r->request, &r->first_past_node,
                                    &r->window, &r->most_skipped) &&
                   (r->edits_name = PyUnicode_InternFromString("edits"));
    for (int i = 0; is_ready && i < SHARED; i++)
        is_ready = (r->shared[i] = PyObject_GetAttrString(prepared, SHARED_NAMES[i])) != NULL;
    PyObject *function = is_ready ? PyCFunction_New(&method, capsule) : NULL;
    Py_DECREF(capsule);
    return function;
}

static PyMethodDef methods[] = {
    {"receiver", py_receiver, METH_VARARGS, NULL},
    {"entry_packer", py_entry_packer, METH_VARARGS, NULL},
    {"pack_folders", py_pack_folders, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_prepared", .m_methods = methods};
PyMODINIT_FUNC PyInit__prepared(void) { return PyModuleDef_Init(&module); }
