/* Makes plain files and folders without the GIL, with the calls that folder.py would use.
 * At anything else, and at the first call that fails, it stops, and leaves that entry undone for Python. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { PATH, NUMBER, INODE };                                                   /* fields of a Node */
enum { MODE, UID, GID, LINKS, SIZE, ATIME, MTIME, POLICY = 12, XATTRS = 16 }; /* fields of an Inode */

#define BILLION 1000000000
#define MOST_LEVELS 64

typedef struct {
    char *path, *content; /* the caller keeps them alive */
    Py_ssize_t path_size, size;
    int is_plain;
    mode_t mode;
    uid_t uid;
    gid_t gid;
    struct timespec times[2];
} entry;

typedef struct {
    entry folder;
    int descriptor;
    Py_ssize_t made_by; /* its place among the entries; -1 if it was open before */
} level;

typedef struct {
    level levels[MOST_LEVELS];
    int depth, most_levels, sets_owners;
    long explicit_policy;
} extraction;

static long long field(PyObject *inode, int index) {
    PyObject *value = PyTuple_GetItem(inode, index);
    return value ? PyLong_AsLongLong(value) : -1;
}

/* An exception, as for a time past 2262, only means that it is not plain. */
static void describe(const extraction *x, PyObject *node, PyObject *extents, entry *out) {
    *out = (entry){.path = "", .content = ""};
    PyObject *inode = PyTuple_GetItem(node, INODE), *xattrs = inode ? PyTuple_GetItem(inode, XATTRS) : NULL;
    if (xattrs && !PyBytes_AsStringAndSize(PyTuple_GetItem(node, PATH), &out->path, &out->path_size)) {
        out->mode = field(inode, MODE);
        out->uid = field(inode, UID);
        out->gid = field(inode, GID);
        for (int i = 0; i < 2; i++) {
            long long time = field(inode, ATIME + i);
            int borrows = time % BILLION < 0;
            out->times[i] = (struct timespec){time / BILLION - borrows, time % BILLION + borrows * BILLION};
        }
        if (extents && PyList_Size(extents) == 1) { /* which starts at 0, if it is as long as the file */
            PyObject *content = PyTuple_GetItem(PyList_GetItem(extents, 0), 1);
            if (content) PyBytes_AsStringAndSize(content, &out->content, &out->size);
        }
        int is_file = S_ISREG(out->mode) && !(out->mode & (S_ISUID | S_ISGID)) && field(inode, LINKS) == 1 &&
                      field(inode, SIZE) == out->size;
        out->is_plain = (is_file || S_ISDIR(out->mode)) && !PyBytes_Size(xattrs) &&
                        !(field(inode, POLICY) & x->explicit_policy) && !PyErr_Occurred();
    }
    PyErr_Clear();
}

static int set_attributes(const extraction *x, int descriptor, const entry *e) {
    struct stat found; /* looking costs less than a change of owner, which is seldom one */
    if (x->sets_owners && (fstat(descriptor, &found) || found.st_uid != e->uid || found.st_gid != e->gid) &&
        fchown(descriptor, e->uid, e->gid))
        return -1;
    return fchmod(descriptor, e->mode & 07777) || futimens(descriptor, e->times);
}

static int make_file(const extraction *x, int folder, const char *name, const entry *e) {
    int file = openat(folder, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (file < 0) return -1;
    int failed = (e->size && write(file, e->content, e->size) != e->size) || set_attributes(x, file, e);
    if ((failed |= close(file))) unlinkat(folder, name, 0);
    return failed;
}

static int enter(extraction *x, int folder, const char *name, const entry *e, Py_ssize_t at) {
    if (x->depth >= x->most_levels || mkdirat(folder, name, 0700)) return -1;
    int descriptor = openat(folder, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (descriptor < 0) return unlinkat(folder, name, AT_REMOVEDIR), -1;
    x->levels[x->depth++] = (level){*e, descriptor, at};
    return 0;
}

/* Leaves the folders below the one with that path. */
static int rise_to(extraction *x, const char *path, Py_ssize_t size) {
    int depth = x->depth;
    for (; depth; depth--) {
        const entry *folder = &x->levels[depth - 1].folder;
        if (folder->path_size == size && !memcmp(folder->path, path, size)) break;
    }
    if (!depth) return -1;
    for (; x->depth > depth; x->depth--) {
        const level *top = &x->levels[x->depth - 1];
        if (!top->folder.is_plain || set_attributes(x, top->descriptor, &top->folder)) return -1;
        close(top->descriptor);
    }
    return 0;
}

static int make_one(extraction *x, const entry *e, Py_ssize_t at) {
    const char *slash = strrchr(e->path, '/'), *name = slash ? slash + 1 : e->path;
    if ((Py_ssize_t)strlen(e->path) != e->path_size || !*name || !strcmp(name, ".") || !strcmp(name, "..")) return -1;
    if (rise_to(x, e->path, slash ? slash - e->path : 0)) return -1;
    int folder = x->levels[x->depth - 1].descriptor;
    return S_ISDIR(e->mode) ? enter(x, folder, name, e, at) : make_file(x, folder, name, e);
}

/* make(entries, start, levels, most_levels, sets_owners, explicit_policy) -> (end, kept, opened)
 * An entry is a node with a list of extents; a level is a node, its descriptor, and whether it is ours.
 * Entries are done up to `end`. The first `kept` levels are still open, and below them `opened`: (entry, descriptor). */
static PyObject *py_make(PyObject *module, PyObject *args) {
    (void)module;
    extraction x;
    PyObject *entries, *levels, *node, *extents;
    Py_ssize_t start;
    if (!PyArg_ParseTuple(args, "O!nO!ipl", &PyList_Type, &entries, &start, &PyList_Type, &levels,
                          &x.most_levels, &x.sets_owners, &x.explicit_policy))
        return NULL;
    Py_ssize_t stop = PyList_Size(entries);
    if (start < 0 || stop < start || x.most_levels > MOST_LEVELS || PyList_Size(levels) > x.most_levels)
        return PyErr_Format(PyExc_ValueError, "out of range");
    for (x.depth = 0; x.depth < PyList_Size(levels); x.depth++) {
        level *each = &x.levels[x.depth];
        int is_ours;
        if (!PyArg_ParseTuple(PyList_GetItem(levels, x.depth), "Oip", &node, &each->descriptor, &is_ours)) return NULL;
        describe(&x, node, NULL, &each->folder);
        each->folder.is_plain &= is_ours;
        each->made_by = -1;
    }
    entry *plain = PyMem_Calloc(stop - start + 1, sizeof *plain);
    if (!plain) return PyErr_NoMemory();
    for (Py_ssize_t at = start; at < stop; at++) {
        if (!PyArg_ParseTuple(PyList_GetItem(entries, at), "OO!", &node, &PyList_Type, &extents))
            return PyMem_Free(plain), NULL;
        describe(&x, node, extents, &plain[at - start]);
        if (!plain[at - start].is_plain) break;
    }
    Py_ssize_t end = start;
    PyThreadState *thread = PyEval_SaveThread();
    while (plain[end - start].is_plain && !make_one(&x, &plain[end - start], end)) end++;
    PyEval_RestoreThread(thread);
    PyMem_Free(plain);
    int kept = 0;
    while (kept < x.depth && x.levels[kept].made_by < 0) kept++;
    PyObject *opened = PyTuple_New(x.depth - kept);
    for (int i = kept; opened && i < x.depth; i++) {
        PyObject *pair = Py_BuildValue("ni", x.levels[i].made_by, x.levels[i].descriptor);
        if (!pair || PyTuple_SetItem(opened, i - kept, pair)) Py_CLEAR(opened);
    }
    return opened ? Py_BuildValue("niN", end, kept, opened) : NULL;
}

static PyMethodDef methods[] = {{"make", py_make, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_plain", .m_methods = methods};
PyMODINIT_FUNC PyInit__plain(void) { return PyModuleDef_Init(&module); }
