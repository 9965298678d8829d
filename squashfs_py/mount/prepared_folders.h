/* Packs entries, and whole folders: the reply to GETATTR, then all that READDIRPLUS gives.
 * A test holds it to the handlers. */

enum { MODE, UID, GID, LINKS, SIZE, ATIME, MTIME, CTIME, HELD, PARENT = 13, DEVICE }; /* fields of an Inode */

#define BILLION 1000000000

typedef struct {
    unsigned long long first_offset, valid_seconds;
    unsigned int folder_size, file_block_size;
} packing;

/* On overflow, as with a time past 2262, an exception is left set. */
static long long field(PyObject *tuple, int index) {
    PyObject *value = PyTuple_GetItem(tuple, index);
    return value ? PyLong_AsLongLong(value) : -1;
}

static void split_time(long long time, uint64_t *seconds, uint32_t *nanoseconds) {
    int borrows = time % BILLION < 0;
    *seconds = time / BILLION - borrows;
    *nanoseconds = time % BILLION + borrows * BILLION;
}

static void pack_attributes(const packing *how, uint64_t number, PyObject *inode, struct fuse_attr *out) {
    out->ino = number;
    out->mode = field(inode, MODE);
    out->size = S_ISDIR(out->mode) ? how->folder_size : field(inode, SIZE);
    out->blksize = S_ISDIR(out->mode) ? how->folder_size : how->file_block_size;
    out->blocks = (field(inode, HELD) + 511) >> 9;
    split_time(field(inode, ATIME), &out->atime, &out->atimensec);
    split_time(field(inode, MTIME), &out->mtime, &out->mtimensec);
    split_time(field(inode, CTIME), &out->ctime, &out->ctimensec);
    out->nlink = field(inode, LINKS);
    out->uid = field(inode, UID);
    out->gid = field(inode, GID);
    out->rdev = field(inode, DEVICE);
}

static void pack_node(const packing *how, uint64_t number, PyObject *inode, struct fuse_entry_out *out) {
    out->nodeid = number;
    out->entry_valid = out->attr_valid = how->valid_seconds;
    pack_attributes(how, number, inode, &out->attr);
}

/* `bound` holds a packing, and the Python twin, for what overflows here. */
static PyObject *pack_one(PyObject *bound, PyObject *const *args, Py_ssize_t count) {
    if (count != 2) return PyErr_Format(PyExc_TypeError, "expected a number and an inode");
    packing how;
    memcpy(&how, PyBytes_AsString(PyTuple_GetItem(bound, 0)), sizeof how);
    struct fuse_entry_out out = {0};
    pack_node(&how, PyLong_AsUnsignedLongLong(args[0]), args[1], &out);
    if (!PyErr_Occurred()) return PyBytes_FromStringAndSize((const char *)&out, sizeof out);
    PyErr_Clear();
    return PyObject_CallFunctionObjArgs(PyTuple_GetItem(bound, 1), args[0], args[1], NULL);
}

/* entry_packer(packing, pack_entry) -> a function that gives what that one does */
static PyObject *py_entry_packer(PyObject *module, PyObject *args) {
    static PyMethodDef method = {"pack_entry", (PyCFunction)(void (*)(void))pack_one, METH_FASTCALL, NULL};
    (void)module;
    packing how;
    PyObject *twin;
    if (!PyArg_ParseTuple(args, "(KKII)O", &how.first_offset, &how.valid_seconds, &how.folder_size,
                          &how.file_block_size, &twin))
        return NULL;
    PyObject *bound = Py_BuildValue("y#O", (const char *)&how, (Py_ssize_t)sizeof how, twin);
    PyObject *function = bound ? PyCFunction_New(&method, bound) : NULL;
    Py_XDECREF(bound);
    return function;
}

/* Into zeroed memory. The dots have no inode. Returns the end. */
static char *pack_entry(const packing *how, char *at, uint64_t offset, const char *name, size_t length,
                        uint64_t number, PyObject *inode) {
    struct fuse_direntplus *out = (struct fuse_direntplus *)at;
    if (inode) pack_node(how, number, inode, &out->entry_out);
    out->dirent.ino = number;
    out->dirent.off = offset;
    out->dirent.namelen = length;
    out->dirent.type = (inode ? out->entry_out.attr.mode & S_IFMT : S_IFDIR) >> 12;
    memcpy(at + FUSE_NAME_OFFSET_DIRENTPLUS, name, length);
    return at + FUSE_DIRENTPLUS_SIZE(out);
}

static size_t entry_size(size_t length) { return FUSE_DIRENT_ALIGN(FUSE_NAME_OFFSET_DIRENTPLUS + length); }

static PyObject *pack_folder(const packing *how, uint64_t number, PyObject *inode, PyObject *const columns[3],
                             Py_ssize_t first, Py_ssize_t stop) {
    PyObject *names = columns[0], *numbers = columns[1], *inodes = columns[2];
    size_t size = sizeof(struct fuse_attr_out) + entry_size(1) + entry_size(2);
    for (Py_ssize_t row = first; row < stop; row++) {
        PyObject *name = PyTuple_GetItem(PyList_GetItem(names, row), 1);
        if (!name || PyBytes_Size(name) < 0) return NULL;
        size += entry_size(PyBytes_Size(name));
    }
    PyObject *packed = PyBytes_FromStringAndSize(NULL, size);
    if (!packed) return NULL;
    char *at = memset(PyBytes_AsString(packed), 0, size);
    struct fuse_attr_out *own = (struct fuse_attr_out *)at;
    own->attr_valid = how->valid_seconds;
    pack_attributes(how, number, inode, &own->attr);
    at = pack_entry(how, at + sizeof *own, 1, ".", 1, number, NULL);
    at = pack_entry(how, at, 2, "..", 2, field(inode, PARENT), NULL);
    for (Py_ssize_t row = first; row < stop; row++) {
        PyObject *name = PyTuple_GetItem(PyList_GetItem(names, row), 1);
        at = pack_entry(how, at, how->first_offset + row - first, PyBytes_AsString(name), PyBytes_Size(name),
                        PyLong_AsUnsignedLongLong(PyList_GetItem(numbers, row)), PyList_GetItem(inodes, row));
    }
    if (PyErr_Occurred()) Py_CLEAR(packed);
    return packed;
}

/* pack_folders(folders, names, numbers, inodes, packing) -> {folder: bytes}, from a `vfs.listings.WholeFolders`. */
static PyObject *py_pack_folders(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *folders, *columns[3], *key, *inode;
    packing how;
    if (!PyArg_ParseTuple(args, "O!O!O!O!(KKII)", &PyDict_Type, &folders, &PyList_Type, columns, &PyList_Type,
                          columns + 1, &PyList_Type, columns + 2, &how.first_offset, &how.valid_seconds,
                          &how.folder_size, &how.file_block_size))
        return NULL;
    Py_ssize_t rows = PyList_Size(columns[0]), position = 0, stop = 0;
    if (PyList_Size(columns[1]) != rows || PyList_Size(columns[2]) != rows)
        return PyErr_Format(PyExc_ValueError, "the columns differ in length");
    PyObject *result = PyDict_New();
    while (result && PyDict_Next(folders, &position, &key, &inode)) {
        long long number = PyLong_AsLongLong(key);
        while (stop < rows && field(PyList_GetItem(columns[0], stop), 0) < number) stop++;
        Py_ssize_t first = stop;
        while (stop < rows && field(PyList_GetItem(columns[0], stop), 0) == number) stop++;
        PyObject *packed = pack_folder(&how, number, inode, columns, first, stop);
        if (!packed && PyErr_ExceptionMatches(PyExc_OverflowError))
            PyErr_Clear(); /* left to the handlers */
        else if (!packed || PyDict_SetItem(result, key, packed))
            Py_CLEAR(result);
        Py_XDECREF(packed);
    }
    return result;
}
